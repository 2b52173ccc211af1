import contextlib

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


def assert_verdict(name, document, valid):
    kind = type(event_model.schema_validators[event_model.DocumentNames.stop])
    assert kind(event_model.schemas[name]).is_valid(document) == valid
    speed_up_validation()
    with contextlib.nullcontext() if valid else pytest.raises(jsonschema.ValidationError):
        event_model.schema_validators[name].validate(document)
