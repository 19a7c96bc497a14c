import json
from pathlib import Path

import jsonschema
import pytest
import yaml

from streamfuse.commands.main import main
from streamfuse.messages import MODELS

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
