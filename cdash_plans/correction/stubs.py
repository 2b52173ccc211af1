"""Stubs that measure one signal or one mode."""

from typing import Any

from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from ..acquisition.messages import check
from ..acquisition.reader import CheckedReader
from ..acquisition.readings import Normaliser
from ..acquisition.rig import Rig, connect_rig
from ..algorithm import PhaseFit, PhaseStep, Wavefront, fit_phase_steps, step_phases
from ..checks import MAX_STEPS, real_number, whole_number
from .given import as_wavefront


def measure_signal(
    pmt: Readable,
    slm: Movable,
    wavefront: Any,
    *,
    num_reads: int = 1,
    pmt_field: str | None = None,
) -> MsgGenerator[float]:
    """Show `wavefront`, and return the PMT's mean reading above its dark level."""
    shown = as_wavefront("wavefront", wavefront)
    targets = [shown] * whole_number("num_reads", num_reads, 1, 1_000_000)
    rig = yield from connect_rig(pmt, slm, pmt_field=pmt_field)
    signals = yield from _signals(rig, targets, shown, 1)
    return sum(signals) / len(signals)


def measure_mode(
    pmt: Readable,
    slm: Movable,
    reference: Any,
    frequency: tuple[int, int],
    *,
    photodiode: Readable | None = None,
    num_steps: int = 3,
    test_fraction: float = 0.2,
    nonlinearity: float = 2,
    pmt_field: str | None = None,
) -> MsgGenerator[PhaseFit]:
    """Phase-step the plane wave of (row, column) `frequency` against `reference`.

    The SLM is left showing `reference`. Parameters are as for `cdash`.
    """
    shown = as_wavefront("reference", reference)
    fraction = real_number("test_fraction", test_fraction, above=0, below=1)
    nonlinearity = real_number("nonlinearity", nonlinearity, above=0)
    row, column = (whole_number("frequency", cycles, -(2**15), 2**15) for cycles in frequency)
    phases = step_phases(whole_number("num_steps", num_steps, 3, MAX_STEPS)).tolist()
    steps = [PhaseStep(shown, (row, column), fraction, phase) for phase in phases]
    rig = yield from connect_rig(pmt, slm, photodiode, pmt_field=pmt_field)
    signals = yield from _signals(rig, steps, shown, nonlinearity)
    return fit_phase_steps(signals, nonlinearity)


def _signals(
    rig: Rig, targets: list[Any], resting: Wavefront, nonlinearity: float
) -> MsgGenerator[list[float]]:
    for target in (resting, targets[0]):
        yield from check(rig.slm, target)
    rig.resting = resting
    readings = yield from rig.lit(CheckedReader(rig, nonlinearity, prefix=None).measure(targets))
    normaliser = Normaliser.at_power_of(readings, rig.pmt.main, rig.monitor, nonlinearity)
    return [normaliser.signal(reading) for reading in readings]
