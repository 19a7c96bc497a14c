import json
import random

import pytest

from streamfuse.commands.main import main
from tests.kafka.rig import pair, record


def test_unsorted_overlapping_files_give_the_result_of_the_sorted_distinct_rows(tmp_path, capsys):
    config = tmp_path / "config.yaml"
    config.write_text(json.dumps({"instruments": [pair()]}))
    rows = [f"{each.time},{each.sensor},{each.value}" for each in record(600)]
    shuffled = random.Random(0).sample(rows, len(rows))
    results = []
    for name, files in (("clean", [rows]), ("messy", [[*shuffled[:400], "x,a,1"], shuffled[300:]])):
        paths = [tmp_path / f"{name}{number}.csv" for number in range(len(files))]
        for path, lines in zip(paths, files, strict=True):
            path.write_text("\n".join(["time,sensor,value", *lines]))
        with pytest.raises(SystemExit, match="0"):
            main(["replay", str(config), *map(str, paths), "--out", str(tmp_path / name)])
        kinds = ("corrected", "fused", "curve")
        results.append([(tmp_path / name / f"{kind}.csv").read_text() for kind in kinds])
    assert results[0] == results[1] and results[0][0].count("\n") == len(rows) + 1
    assert "100 repeats" in capsys.readouterr().out
    assert "messy0.csv:402,bad_time" in (tmp_path / "messy" / "rejected.csv").read_text()
