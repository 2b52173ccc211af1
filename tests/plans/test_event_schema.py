import contextlib
import copy

import event_model
import jsonschema
import numpy as np
import pytest

from cdash_plans.acquisition.event_schema import speed_up_validation

PAGE = {
    "descriptor": "d",
    "uid": ["a", "b"],
    "seq_num": [1, 2],
    "time": [0.5, 1],
    "data": {"x": [1.0, None]},
    "timestamps": {"x": [0.5, 0.6]},
    "filled": {},
}


@pytest.mark.parametrize(
    ("change", "valid"),
    [
        ({}, True),
        ({"time": np.ones(2), "seq_num": (1, 2.0)}, True),
        ({"seq_num": [1, True]}, False),
        ({"seq_num": [1, 2.5]}, False),
        ({"time": [0.5, "1"]}, False),
        ({"uid": ["a", 2]}, False),
        ({"data": {"x": 1.0}}, False),
        ({"filled": {"x": [False, 3]}}, False),
        ({"timestamps": {"x": 0.5}}, False),
        ({"descriptor": 1}, False),
        ({"filled": []}, False),
        ({"more": []}, False),
    ],
    ids=str,
)
def test_pages_get_the_verdicts_of_the_stock_validator(change, valid):
    assert_verdict(event_model.DocumentNames.event_page, PAGE | change, valid)


@pytest.mark.parametrize(
    ("change", "valid"),
    [
        ({}, True),
        ({"seq_num": 2.0, "filled": {"x": "datum"}}, True),
        ({"seq_num": True}, False),
        ({"time": "1"}, False),
        ({"uid": 2}, False),
        ({"descriptor": None}, False),
        ({"data": [1.0]}, False),
        ({"timestamps": 0.5}, False),
        ({"filled": {"x": 3}}, False),
        ({"more": 1}, False),
    ],
    ids=str,
)
def test_events_get_the_verdicts_of_the_stock_validator(change, valid):
    event = next(event_model.unpack_event_page(PAGE))
    assert_verdict(event_model.DocumentNames.event, event | change, valid)


KEY = {"source": "here", "dtype": "number", "shape": [], "precision": 3}


@pytest.mark.parametrize("configured", [False, True])
@pytest.mark.parametrize(
    ("keys", "valid"),
    [
        ({"x": KEY}, True),
        ({"x": KEY | {"shape": [None], "units": None, "more": 1}}, True),
        ({"x.y": KEY}, False),
        ({"x": KEY, "y": {"dtype": "number", "shape": []}}, False),
        ({"x": {"source": "here", "dtype": "number"}}, False),
        ({"x": KEY | {"dtype": "float"}}, False),
        ({"x": KEY | {"shape": [True]}}, False),
        ({"x": KEY | {"precision": 0.5}}, False),
        ({"x": KEY | {"external": "no"}}, False),
        ({"x": 1}, False),
        ([], False),
    ],
    ids=str,
)
def test_descriptors_get_the_verdicts_of_the_stock_validator(keys, configured, valid):
    descriptor = {"uid": "d", "run_start": "r", "time": 0.5, "data_keys": {"z": KEY}}
    descriptor |= (
        {"configuration": {"slm": {"data_keys": keys}}} if configured else {"data_keys": keys}
    )
    before = copy.deepcopy(descriptor)
    assert_verdict(event_model.DocumentNames.descriptor, descriptor, valid)
    assert descriptor == before


@pytest.mark.parametrize("part", ["data", "timestamps"])
@pytest.mark.parametrize(
    ("values", "valid"),
    [
        ({"x": 1.0, "y": [{"a.b": 1}], "z": None}, True),
        ({"x.y": 1.0}, False),
        ({"x": {"a.b": 1}}, False),
        ([], False),
    ],
    ids=str,
)
def test_configurations_get_the_verdicts_of_the_stock_validator(values, part, valid):
    descriptor = {"uid": "d", "run_start": "r", "time": 0.5, "data_keys": {"z": KEY}}
    descriptor["configuration"] = {"slm": {part: values}}
    assert_verdict(event_model.DocumentNames.descriptor, descriptor, valid)


def assert_verdict(name, document, valid):
    kind = type(event_model.schema_validators[event_model.DocumentNames.stop])
    assert kind(event_model.schemas[name]).is_valid(document) == valid
    speed_up_validation()
    with contextlib.nullcontext() if valid else pytest.raises(jsonschema.ValidationError):
        event_model.schema_validators[name].validate(document)
