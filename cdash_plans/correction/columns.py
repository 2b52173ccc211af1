"""The columns that a correction stores, beside the detectors' own. Streams are made from these."""

from typing import TypedDict


class SetupRow(TypedDict):
    setup: str


class ReferenceRow(TypedDict):
    shown: str


class Position(TypedDict):
    measurement: int
    iteration: int
    mode: int


class PhaseStepRow(Position):
    phase_step: int
    test_phase: float


class PrimaryRow(Position):
    weight_real: float
    weight_imag: float
    mean_power: float
    v_plus: float
    v_minus: float
    fit_error: float
    relative_fit_error: float
    signal: float
    dose: float
    elapsed: float


class CheckRow(TypedDict):
    """Of tracking."""

    check: int
    refreshed: int
    seconds: float
    dose: float
    signal: float
