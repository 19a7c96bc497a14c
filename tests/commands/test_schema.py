import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml

from streamfuse.commands.main import main
from streamfuse.config.instrument import Instrument
from streamfuse.engine.engine import Engine
from streamfuse.formats.encode import messages
from streamfuse.formats.messages import MODELS
from streamfuse.readings import SECOND, Readings, new_readings

ROOT = Path(__file__).parents[2]
SCHEMAS = ROOT / "docs" / "schemas"


@pytest.mark.parametrize("kind", ["config", *MODELS])
def test_the_published_schema_is_the_one_that_the_code_generates(kind, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["schema", kind])
    schema = json.loads(capsys.readouterr().out)
    jsonschema.Draft202012Validator.check_schema(schema)
    published = json.loads((SCHEMAS / f"{kind}.json").read_text())
    assert published == schema, f"run: streamfuse schema {kind} > docs/schemas/{kind}.json"


def test_the_configuration_schema_takes_the_shipped_files_and_refuses_a_misspelt_key():
    validator = jsonschema.Draft202012Validator(json.loads((SCHEMAS / "config.json").read_text()))
    for path in [*ROOT.glob("configs/*.yaml"), ROOT / "deploy/compose/streamfuse.yaml"]:
        config = yaml.safe_load(path.read_text())
        validator.validate(config)
        config["instruments"][0]["windw"] = "1h"
        assert not validator.is_valid(config)


def test_an_event_from_the_engine_meets_its_schema():
    sensors = [{"name": "a", "role": "independent"}]
    fusion = {"engine": "kalman", "max_gap": 5}
    engine = Engine(Instrument(name="rig", window="1s", sensors=sensors, fusion=fusion))
    time = np.r_[0:100, 150:250] * SECOND
    rows = new_readings(200, time=time, value=np.sin(time))
    engine.push(Readings(rows))
    published = [message for results in engine.finish() for message in messages(results)]
    events = [json.loads(values[0]) for kind, _, values in published if kind == "events"]
    assert "gap_too_long" in [event["kind"] for event in events]
    for event in events:
        jsonschema.validate(event, json.loads((SCHEMAS / "events.json").read_text()))
