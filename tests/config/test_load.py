import subprocess
import sys

import pytest

from streamfuse.config.load import load_config
from streamfuse.errors import ConfigError

CLEAN = """\
kafka:
  linger.ms: 5
instruments:
  - name: Zürich
    window: 1h
    time_format: julian
    missing: [-99.5, MM]
    sensors:
      - {name: a, role: main, gain: 1e-3}
"""
SECRET = "hunter2"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "c.yaml").write_bytes(text.encode() if isinstance(text, str) else text)
        return load_config(tmp_path / "c.yaml")

    return load


@pytest.mark.parametrize(
    "text",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", " \t\n\n")),
        CLEAN.replace("time_format: julian", "Time Format :\tJulian").replace("main", "MAIN"),
        CLEAN.replace("  ", "\xa0\xa0"),
        f"```yaml\n---\n{CLEAN}    fusion:\n```\n",
        CLEAN.replace("{name: a,", "{<<: {name: a, role: backup},"),
    ],
    ids=range(11),
)
def test_a_resaved_file_gives_the_same_configuration(load, text):
    clean = load(CLEAN)
    assert load(text) == clean
    assert (clean.instruments[0].missing, clean.instruments[0].sensors[0].gain) == (
        [-99.5, "MM"],
        1e-3,
    )


@pytest.mark.parametrize("name", ["no", "010", "1.50", "2020-01-01", "12:30", "7"])
def test_a_name_stays_as_it_was_written(load, name):
    assert load(CLEAN.replace("Zürich", name)).instruments[0].name == name


def test_variables_fill_values_and_cannot_break_the_yaml(load, monkeypatch):
    monkeypatch.setenv("PASSWORD", 'a: "b\n#${X}')
    monkeypatch.setenv("HOURS", "2")
    text = CLEAN.replace("linger.ms: 5", "sasl.password: ${PASSWORD}$${KEPT}")
    config = load(text.replace("1h", "${HOURS}h") + "threads: ${HOURS}\n# ${UNSET}")
    assert config.kafka == {"sasl.password": 'a: "b\n#${X}${KEPT}'}
    assert (config.threads, config.instruments[0].window) == (2, 7_200_000_000)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("window", "windwo", r"instruments\[0\].windwo: unknown key: did you mean window\?"),
        ("    window: 1h\n", "", r"instruments\[0\].window: is required"),
        ("window: 1h", "window: 1h\n    window: 2h", "line 6: window is given twice"),
        ("window: 1h", "window: 1h\n    Window: 2h", "window is given twice"),
        ("main", "first", r"sensors\[0\].role: should be 'main', 'backup', "),
        ("1h", "${NO_SUCH_VARIABLE}", "window: the environment variable NO_SUCH_VARIABLE is not"),
        ("julian", "yyyy-MM-dd", "time_format: use auto"),
        ("julian", "'%Y %Q'", "strptime cannot use"),
        ("julian", "%Y", "begins with % in quotes"),
        ("julian", "s\n    zone: Mars", "'Mars' is not a zone"),
        ("julian", "s\n    fields: {value: 0}", "fields.value: should be a name"),
        ("name: a", "name: ${A}", "put \\${VARIABLE} in quotes"),
        ("kafka:", "name:\nkafka:", "name: should be"),
        (CLEAN, "", "expected settings"),
        ("5", "&x [*x]", "contains itself"),
    ],
)
def test_a_mistake_is_named_with_its_place(load, old, new, cause):
    with pytest.raises(ConfigError, match=f"c.yaml: .*{cause}"):
        load(CLEAN.replace(old, new, 1))


@pytest.mark.parametrize(
    "value", ['"{}', "{}: x", "*{}", "!{}", "[{}]", "!!int {}", "&{0} [&{0} x]", "{}\x01", "!{}! x"]
)
def test_no_error_repeats_a_secret(load, value):
    with pytest.raises(ConfigError) as caught:
        load(CLEAN.replace("linger.ms: 5", "sasl.password: " + value.format(SECRET)))
    assert SECRET not in str(caught.value) and caught.value.__context__ is None


def test_an_absent_file_is_a_configuration_error(tmp_path):
    with pytest.raises(ConfigError, match="No such file"):
        load_config(tmp_path / "absent.yaml")


def test_loading_imports_no_numerics():
    code = "import sys, streamfuse.config.load; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
