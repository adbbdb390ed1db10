"""The JSON Schema of job files, as an independent validator reads it."""

import json
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft202012Validator

EXAMPLE = (Path(__file__).parents[2] / "examples" / "job.yaml").read_text()


@pytest.fixture
def validator(cli):
    schema = json.loads(cli.run("schema").stdout)
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def test_the_example_job_is_valid(validator):
    validator.validate(yaml.safe_load(EXAMPLE))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("data/orders.csv", "data/orders.csv, types.day: date, constants: { batch: 7 }"),
        ("mode: replace", 'batch: { rows: "${ROWS}", bytes: 8MiB }'),
        ("out/by_country.parquet", '"${PG_URL}", table: totals, mode: upsert, key: [country]'),
    ],
)
def test_other_options_are_valid(validator, old, new):
    assert old in EXAMPLE
    validator.validate(yaml.safe_load(EXAMPLE.replace(old, new)))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("name: sales", "nmae: sales"),
        ("name: sales", "threads: many"),
        ("data/orders.csv", "data/orders.csv, delimeter: x"),
        ("from: data/orders.csv", "format: csv"),
        ("mode: replace", "mode: overwrite"),
    ],
)
def test_mistakes_are_invalid(validator, old, new):
    assert not validator.is_valid(yaml.safe_load(EXAMPLE.replace(old, new)))
