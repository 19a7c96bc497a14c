"""What the configuration may say about Kafka."""

import json

import pytest

from streamfuse.config.service import Config
from streamfuse.kafka.client import settings
from tests.kafka.rig import pair


@pytest.fixture
def check(command, tmp_path):
    def run(**document):
        path = tmp_path / "config.yaml"
        path.write_text(json.dumps({"instruments": [pair()]} | document))
        return command("check", "--offline", path)

    return run


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("acks", 1),
        ("topic.request.required.acks", 0),
        ("enable.idempotence", False),
        ("isolation.level", "read_uncommitted"),
        ("enable.auto.commit", True),
        ("auto.offset.reset", "latest"),
        ("transactional.id", "shared"),
        ("group.id", "other"),
        ("partitioner", "random"),
        ("session.timeout.ms", "soon"),
        ("bootstrap.server", "a misspelt key"),
        ("security.protocol", "tls"),
    ],
)
def test_a_setting_that_cannot_serve_is_refused_by_name(check, key, value):
    status, output = check(kafka={key: value})
    assert status == 2
    assert key in output


def test_settings_that_agree_with_the_guarantee_are_accepted_quietly(check):
    agreeable = {"acks": "all", "enable.auto.commit": False, "auto.offset.reset": "earliest"}
    status, output = check(kafka=agreeable | {"linger.ms": 20, "max.poll.interval.ms": 6000})
    assert (status, len(output.splitlines())) == (0, 1)


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ({"name": "my service"}, "prefixes topics"),
        ({"http": "9464"}, "HOST:PORT"),
        ({"instruments": [pair(), pair()]}, "2 instruments are named"),
        ({"instruments": [pair("my probe")]}, "is not legal"),
        (
            {"instruments": [pair("streamfuse", sensors=[{"name": "fused", "role": "main"}])]},
            "one that streamfuse writes",
        ),
    ],
)
def test_names_that_cannot_serve_are_refused(check, document, cause):
    status, output = check(**document)
    assert status == 2
    assert cause in output


def test_a_setting_under_its_other_name_replaces_the_default():
    config = Config(kafka={"metadata.broker.list": "127.0.0.1:1"}, instruments=[pair()])
    assert settings.admin(config)["bootstrap.servers"] == "127.0.0.1:1"


def test_secrets_are_found_in_both_clients_settings_and_kept_out_of_repr():
    config = Config(
        kafka={"sasl.password": "one", "ssl.key.pem": "two", "sasl.username": "public"},
        schema_registry={"basic.auth.user.info": "me:three", "url": "http://me:four@127.0.0.1"},
        instruments=[pair()],
    )
    assert config.secrets() == {"one", "two", "me:three", "three", "four"}
    assert "three" not in repr(config)
