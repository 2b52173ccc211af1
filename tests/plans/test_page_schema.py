import event_model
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
    errors, expected = (
        [error.message for error in validator.iter_errors(PAGE | change)]
        for validator in (event_model.schema_validators[name], stock)
    )
    assert errors == expected
    assert (not errors) == valid
