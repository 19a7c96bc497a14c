"""What a command leaves behind when its outputs are misnamed, the disk is full or it is stopped."""

import errno
import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from streamfuse.commands.main import main
from streamfuse.state.archive import read_archive
from tests.kafka.rig import START, pair, record, until

COMMAND = [sys.executable, "-m", "streamfuse"]
REPLAY = ["replay", "config.yaml", "in.csv", "--out", "out"]


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "scratch"))
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    write_inputs(300)
    Path("events.csv").write_text(f"time,sensor,action\n{START},a,cleaned\n")


def write_inputs(minutes):
    Path("config.yaml").write_text(json.dumps({"instruments": [pair()]}))
    rows = (f"{each.time},{each.sensor},{each.value}\n" for each in record(minutes))
    Path("in.csv").write_text("time,sensor,value\n" + "".join(rows))


def status_of(*words):
    with pytest.raises(SystemExit) as stopped:
        main(words)
    return stopped.value.code


def contents():
    """Every file with its bytes, and every temporary folder."""
    return {
        path: path.is_file() and path.read_bytes()
        for path in Path().rglob("*")
        if path.is_file() or path.name.startswith((".partial", "streamfuse-"))
    }


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("replay config.yaml in.csv --out out --state in.csv", "overwrite the input in.csv"),
        ("replay config.yaml a=in.csv --out out --state out/../in.csv", "the input in.csv"),
        ("replay config.yaml link.csv --out out --state in.csv", "the input link.csv"),
        ("replay config.yaml in.csv --out out --state config.yaml", "the input config.yaml"),
        ("replay config.yaml in.csv --out . --service events.csv", "the input events.csv"),
        ("replay config.yaml events.csv --out .", "choose another --out"),
        ("replay config.yaml in.csv --out in.csv", "in.csv is a file"),
        ("replay config.yaml in.csv --out out --state absent/state", "no folder absent"),
        ("replay config.yaml in.csv --out out --state out", "out, which is a folder"),
        ("replay config.yaml in.csv --out out --state pipe", "a device or a pipe"),
        ("replay config.yaml in.csv --out out --state out/fused.csv", "one of the results"),
        ("replay config.yaml --out out --state events.csv in.csv", "is not a state file"),
        ("state export config.yaml in.csv", "in.csv is not a state file"),
        ("state export config.yaml config.yaml", "the input config.yaml"),
        ("state export config.yaml absent/state", "no folder absent"),
        ("simulate --out .", "config.yaml is not from an earlier simulation"),
    ],
)
def test_a_misnamed_output_is_refused_at_the_start(capsys, monkeypatch, words, cause):
    monkeypatch.delattr("streamfuse.kafka.client.cluster.Cluster")  # none may need a broker
    Path("link.csv").symlink_to("in.csv")
    os.mkfifo("pipe")
    before = contents()
    assert status_of(*words.split()) == 2
    assert cause in capsys.readouterr().err
    assert contents() == before


def test_outputs_of_an_earlier_run_are_replaced():
    for words in ([*REPLAY, "--state", "out/state"], ["simulate", "--days", "1"]):
        assert status_of(*words) == status_of(*words) == 0
    assert read_archive(Path("out/state")).keys() == {"probe"}
    assert {path.stem for path in Path("simulated").iterdir()} == {"config", "record", "truth"}


@pytest.mark.parametrize(
    ("words", "minutes", "limit", "named"),
    [
        (REPLAY, 300, 60_000, "write out/report.html:"),
        (REPLAY, 300, 25_000, "write out/corrected.csv:"),
        ([*REPLAY, "--format", "parquet"], 10, 2_000, ".parquet:"),
        (REPLAY, 300, 3_000, "scratch: File too large in the temporary folder"),
        (["simulate", "--days", "1"], 300, 3_000, "write simulated:"),
    ],
)
def test_a_full_disk_is_named_and_earlier_outputs_stay_whole(words, minutes, limit, named):
    """A limit on the size of files fails a write as a full disk does."""
    write_inputs(50)
    assert status_of(*words) == 0
    write_inputs(minutes)
    before = contents()
    done = subprocess.run(
        [*COMMAND, *words],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and named in line
    assert contents() == before


def test_state_that_cannot_be_written_leaves_the_earlier_results_too(monkeypatch, capsys):
    def fill(path, data):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    assert status_of(*REPLAY, "--state", "state") == 0
    write_inputs(50)
    before = contents()
    monkeypatch.setattr(Path, "write_bytes", fill)
    assert status_of(*REPLAY, "--state", "state") == 1
    assert "could not write state: No space left" in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_leaves_no_temporary_folder(number):
    os.mkfifo("endless.csv")  # the replay waits for it, with its folders made
    before = contents()
    with subprocess.Popen(
        [*COMMAND, "replay", "config.yaml", "endless.csv", "--out", "out", "--state", "state"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),  # a shell may have it ignored
    ) as child:
        with Path("endless.csv").open("w"):
            until(lambda: any(Path("scratch").iterdir()), "the temporary folder")
            child.send_signal(number)
        assert child.communicate(timeout=60)[1] == b""
    assert child.returncode == 128 + number
    assert contents() == before


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize(
    "words", [[*REPLAY, "--state", "state"], ["schema", "note"], ["--help"]], ids=lambda w: w[0]
)
def test_a_reader_that_has_left_ends_a_command_quietly(monkeypatch, words, unbuffered):
    monkeypatch.setenv("PYTHONUNBUFFERED", unbuffered)
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, *words], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0 if words == ["--help"] else 141, b"")
    assert Path("state").exists() == Path("out/report.html").exists() == ("replay" in words)


def test_a_standard_output_that_is_full_is_a_failure():
    with Path("printed").open("w") as printed:
        done = subprocess.run(
            [*COMMAND, "schema", "note"],
            stdout=printed,
            stderr=subprocess.PIPE,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)),
        )
    assert done.returncode == 1
    assert done.stderr == b"streamfuse: could not write the standard output: File too large\n"


def test_an_ascii_locale_gets_accents_as_escapes():
    sensors = [{"name": "a", "role": "main"}, {"name": "témoin", "role": "backup"}]
    Path("config.yaml").write_text(json.dumps({"instruments": [pair(sensors=sensors)]}))
    Path("in.csv").write_bytes(Path("in.csv").read_text().replace(",b,", ",témoin,").encode())
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run([*COMMAND, *REPLAY], capture_output=True, env=os.environ | locale)
    assert (done.returncode, done.stderr) == (0, b"")
    assert rb"t\xe9moin" in done.stdout
    assert "témoin".encode() in Path("out/corrected.csv").read_bytes()


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_revisions_have_a_file_only_with_revise_and_a_stale_one_goes(capsys, format):
    def replayed(**settings):
        Path("config.yaml").write_text(json.dumps({"instruments": [pair(**settings)]}))
        assert status_of(*REPLAY, "--format", format) == 0
        return capsys.readouterr().out

    write_inputs(2_000)
    path = Path(f"out/revised.{format}")
    printed = replayed(revise="1d")
    count = len(getattr(pd, f"read_{format}")(path))
    assert count and f"estimates and {count:,} revisions" in printed
    assert "revisions" not in replayed() and not path.exists()
    path.write_text("a file of the user's own")
    replayed()
    assert path.read_text() == "a file of the user's own"
