import contextlib

import event_model
import jsonschema
import numpy as np
import pytest

from cdash_plans.acquisition.page_schema import speed_up_page_validation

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
    name = event_model.DocumentNames.event_page
    stock = type(event_model.schema_validators[event_model.DocumentNames.event])(
        event_model.schemas[name]
    )
    speed_up_page_validation()
    assert stock.is_valid(PAGE | change) == valid
    with contextlib.nullcontext() if valid else pytest.raises(jsonschema.ValidationError):
        event_model.schema_validators[name].validate(PAGE | change)
