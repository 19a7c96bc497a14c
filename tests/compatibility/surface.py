"""What users can rely on, one fact to a line. An addition adds facts, and changes none."""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow.parquet

import streamfuse
from streamfuse.commands.main import _parser, main
from streamfuse.config.service import Config
from streamfuse.monitoring import Monitor, serve
from streamfuse.monitoring.catalogue import CATALOGUE, PREFIX
from tests.kafka.rig import pair, record
from tests.monitoring.probe import get

_KINDS = ("corrected", "fused", "curve", "events", "rejected")
_INPUTS = ("config", "reading")
_ROUTES = ("/", "/metrics", "/healthz", "/readyz")
_PROSE = ("title", "description", "$defs", "$schema")


def facts():
    found = {*_commands(_parser(), "streamfuse"), *_files(), *_monitoring(), *_api()}
    for kind in (*_INPUTS, *_KINDS):
        schema = json.loads(_run("schema", kind))
        found.update(_schema(schema, kind, schema.get("$defs"), kind in _INPUTS))
    return found


def _run(*words):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main(list(map(str, words)))
    return output.getvalue()


def _commands(parser, command):
    actions = parser._actions
    needed = [each.option_strings or each.metavar or each.dest for each in actions if each.required]
    yield f"command {command}: needs {needed}"
    for action in actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from _commands(inner, f"{command} {name}")
            continue
        kind = type(action).__name__.strip("_"), getattr(action.type, "__name__", "str")
        for flag in action.option_strings or [action.metavar or action.dest]:
            yield f"flag {command} {flag}: {' '.join(kind)} {action.nargs} = {action.default}"
            yield from (f"flag {command} {flag}: takes {each}" for each in action.choices or ())


def _schema(node, path, definitions, is_input):
    """By path, so that the names of the models do not count."""
    if "$ref" in node:  # a section's default is that of each of its settings
        node = definitions[node["$ref"].rpartition("/")[2]]
    for key, value in node.items():
        if key == "properties":
            for name, inner in value.items():
                yield from _schema(inner, f"{path}.{name}", definitions, is_input)
            if is_input:  # where one more required field would be a break
                yield f"field {path}: needs {sorted(node.get('required', ()))}"
        elif key == "anyOf":
            for inner in value:
                yield from _schema(inner, path, definitions, is_input)
        elif key in ("items", "additionalProperties") and isinstance(value, dict):
            yield from _schema(value, f"{path}[]", definitions, is_input)
        elif key in ("enum", "required"):
            yield from (f"field {path}: {key} {each}" for each in value)
        elif key not in _PROSE:
            yield f"field {path}: {key} {json.dumps(value, sort_keys=True)}"


def _files():
    with TemporaryDirectory() as temp:
        config, readings, out = (Path(temp, name) for name in ("config.yaml", "in.csv", "out"))
        config.write_text(json.dumps({"instruments": [pair()]}))
        lines = [f"{each.time},{each.sensor},{each.value}\n" for each in record(100)]
        readings.write_text("".join(["time,sensor,value\n", *lines]))
        for format in ("csv", "parquet"):
            _run("replay", config, readings, "--out", out, "--format", format)
        for path in out.iterdir():
            yield f"file {path.name}"
            if path.suffix == ".csv":
                header = path.read_text().partition("\n")[0]
                yield from (f"file {path.name}: {name}" for name in header.split(","))
            elif path.suffix == ".parquet":
                for column in pyarrow.parquet.read_schema(path):
                    yield f"file {path.name}: {column.name} {column.type}"


def _monitoring():
    config = Config(instruments=[pair()])
    yield from (f"topic {config.topic(kind)}" for kind in (*_KINDS, "state", "layout"))
    for metric in CATALOGUE:
        yield f"metric {PREFIX}{metric.name}: {metric.type} {sorted(metric.labels)}"
    monitor = Monitor(config)
    for family in monitor.registry.collect():
        for sample in family.samples:
            for label in sample.labels.keys() & {"kind", "reason", "outcome"}:
                yield f"metric {sample.name}: {label}={sample.labels[label]}"
    monitor.set_ready(True)
    with serve(monitor, "127.0.0.1:0") as server:
        yield from (f"route {route}: {get(server.url + route)[0]}" for route in _ROUTES)


def _api():
    for name in streamfuse.__all__:
        thing = getattr(streamfuse, name)
        yield f"api {name}: {'class' if inspect.isclass(thing) else 'function'}"
        if dataclasses.is_dataclass(thing):
            yield from (f"api {name}.{field.name}" for field in dataclasses.fields(thing))
        elif inspect.isfunction(thing):
            yield from _signature(name, thing)
        else:
            for method, function in inspect.getmembers(thing, inspect.isfunction):
                if method == "__init__" or not method.startswith("_"):
                    yield from _signature(f"{name}.{method}", function)
    time = np.arange(10.0)
    tables = streamfuse.fuse(time, {"a": time}, window="1s", fusion={"engine": "kalman"})
    for kind in _KINDS:
        dtype = getattr(tables, kind).dtype
        yield from (f"api Tables.{kind}: {name} {dtype[name]}" for name in dtype.names)


def _signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    yield f"api {name}: needs {[each.name for each in parameters if each.default is each.empty]}"
    for at, each in enumerate(parameters):
        place = "by keyword" if each.kind is each.KEYWORD_ONLY else f"{each.kind.description} {at}"
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"api {name}: {each.name}{default}, {place}"
