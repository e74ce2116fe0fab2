"""The JSON Schema for editors agrees with the loader."""

import json
import runpy
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft7Validator

import epiplan
from epiplan._scenario.load import bundled, read

ROOT = Path(__file__).parents[1]
SCHEMA = json.loads((ROOT / "docs/scenario.schema.json").read_text("utf-8"))
SMALLEST = "format = 1\ntitle = 'x'\ntime.days = 9\ncompartments.S = 1\n"


def complaints(text):
    as_an_editor_sees_it = json.loads(json.dumps(tomllib.loads(text), default=str))
    return [error.message for error in Draft7Validator(SCHEMA).iter_errors(as_an_editor_sees_it)]


def test_it_is_current():
    Draft7Validator.check_schema(SCHEMA)
    assert runpy.run_path(str(ROOT / "tools/schema.py"))["schema"]() == SCHEMA, "run python tools/schema.py"


@pytest.mark.parametrize("name", bundled())
def test_it_accepts_each_example(name):
    assert complaints(bundled()[name].read_text("utf-8")) == []


@pytest.mark.parametrize(
    "entry",
    [
        "groups.year = [1, 2]",
        "parameters.a = [1, 'b']",
        "parameters.a = 2020-03-01",
        "limits.a = { holds = 'S <= 1', risk = 0.1 }",
        "data.a = { file = 'a.csv', matches = 'S', column = 2020, where.code = 3, backlog = 2020-03-01 }",
        "policies.a = { kind = 'replan', reports.S = { noise = 'poisson' } }",
    ],
)
def test_it_accepts_the_short_forms_that_the_loader_does(entry):
    read(tomllib.loads(SMALLEST + entry))
    assert complaints(SMALLEST + entry) == []


@pytest.mark.parametrize(
    "entry",
    [
        "parameter.a = 1",
        "parameters.a = { value = 1, rnage = [0, 2] }",
        "parameters.a = { value = 1, distribution = 'flat' }",
        "flows.a = { from = 'S' }",
        "limits.a = { holds = 'S <= 1', risk = 5 }",
        "policies.a = { kind = 'magic' }",
        "policies.a = { kind = 'online', set = { u = 1 } }",
    ],
)
def test_it_refuses_what_the_loader_does(entry):
    with pytest.raises(epiplan.InputError):
        read(tomllib.loads(SMALLEST + entry))
    assert complaints(SMALLEST + entry)
