import pytest

from streamfuse.commands.main import main
from tests.kafka.rig import Rig


@pytest.fixture
def rig(broker, tmp_path):
    with Rig(broker.address, tmp_path) as made:
        yield made


@pytest.fixture
def command(capsys):
    """Runs a command in this process, and returns its status and all that it printed."""

    def run(*words):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, words)))
        return stopped.value.code, "".join(capsys.readouterr())

    return run
