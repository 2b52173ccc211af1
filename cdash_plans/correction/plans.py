"""The plans that find a correction.

The queue server reads these signatures: no string annotations, and defaults that are literals.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from ..acquisition.preview import previewable
from ..acquisition.readings import LASER_POWER
from ..acquisition.rig import Rig, connect_rig
from ..acquisition.runs import record_run
from ..algorithm.settings import INITIAL_WEIGHT
from ..storage.record import RunRecord
from .apply import require_geometry
from .given import Options
from .loop import CorrectionLoop
from .parked import connect_place, correct_at
from .replay import recover
from .result import Correction, message_of
from .review import Reviewer

# A killed run may have moved the laser by this factor after the last read that it stored.
_LAST_MOVE = 1.3


@previewable
def cdash(
    pmt: Readable,
    slm: Movable,
    *,
    photodiode: Readable | None = None,
    laser: Movable | None = None,
    scanner: Movable | None = None,
    at: Sequence[float] | None = None,
    num_modes: int | None = None,
    num_iterations: int | None = None,
    num_steps: int = 3,
    test_fraction: float = 0.2,
    nonlinearity: float = 2,
    initial_weight: float = INITIAL_WEIGHT,
    strategy: str = "auto",
    start: Any = None,
    base: Any = None,
    acquisition: str = "auto",
    lookahead: int | None = None,
    max_signal: float | None = None,
    max_dose: float | None = None,
    max_time: float | None = None,
    min_gain: float | None = None,
    pmt_field: str | None = None,
    photodiode_field: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Correction]:
    """Find an amplitude-and-phase correction with C-DASH, and return it.

    It is left on the SLM only if it sharpens the focus, and passes the uncorrected beam's power.

    Parameters
    ----------
    pmt
        Reads the fluorescence.
    slm
        Shows wavefronts.
    photodiode
        Reads the power in the pupil. Signals are divided by it, raised to the nonlinearity.
    laser
        The laser's power. The run lowers it where it can, and never raises it above its setting.
        Its shutter is opened for the run, and closed by an abort or an error.
    scanner
        Parks the beam, and ends the run with small pictures. The correction's shift of the picture
        is cancelled, and one that makes it worse is not kept. They take up to a quarter of
        max_dose, and are left out if that is too little.
    at
        The scanner's (y, x) to correct at, such as a guide star. By default (0, 0).
    num_modes
        Plane waves to test, by increasing spatial frequency (N_m). By default 256. For "auto" it
        is only a limit, on Noll's index too, and by default the modes that pass the iris.
    num_iterations
        Passes over the modes (N_i). By default 3. For "auto" it is only a limit, with 256
        measurements to a pass.
    num_steps
        Phase steps a mode, at least 3 (N_p). The fit error needs at least 4.
    test_fraction
        The share of the power in the test mode (f). Only "plain" goes below 0.4.
    nonlinearity
        The order of the excitation (l): 2 for two photons.
    initial_weight
        Piston's first weight (c1) in "plain", as a multiple of the uncorrected signal ** (1 / l).
    strategy
        "auto" corrects Zernike modes and then plane waves, dims the laser where it can, and stops
        by itself. "adaptive" is its second stage with a set number of modes, and "plain" is the
        paper's algorithm.
    start
        A correction to start from, as load_correction gives it. The run improves it.
    base
        Multiplies every wavefront of the run, and the result: Zernike coefficients in radians rms
        by Noll's index, a 2D array of phases in radians, or an earlier correction.
    acquisition
        "auto" takes the fastest way that the devices offer. "stepwise" makes every read ordinary
        set, trigger and read messages. "direct" is "auto", but refuses devices that offer no
        faster way than the stepwise one.
    lookahead
        Measure this many modes against the same correction, so that their frames are known early.
        It may be up to half of num_modes. By default it is 2 for "auto", and otherwise 1.
    max_signal
        Lower the laser whenever the PMT reads more than this above its offset.
    max_dose
        End early at this dose, counted in reads at the starting power. Without one, "auto" spends
        at most 2,500 on its measurements.
    max_time
        End early after this many seconds of measuring.
    min_gain
        End early when an iteration raises the signal by less than this fraction.
    pmt_field, photodiode_field
        The field to use, of a detector that has several.
    md
        Metadata for the run.
    """
    rig = yield from connect_rig(
        pmt, slm, photodiode, laser, pmt_field, photodiode_field, acquisition
    )
    options = Options(
        method="cdash",
        strategy=strategy,
        num_modes=num_modes,
        num_iterations=num_iterations,
        num_steps=num_steps,
        test_fraction=test_fraction,
        nonlinearity=nonlinearity,
        initial_weight=initial_weight,
        lookahead=lookahead,
        start=start,
        base=base,
        max_signal=max_signal,
        max_dose=max_dose,
        max_time=max_time,
        min_gain=min_gain,
    )
    loop = CorrectionLoop(rig, options.setup(rig))
    return (yield from _record(loop, "cdash", md, scanner, at))


@previewable
def dash(
    pmt: Readable,
    slm: Movable,
    *,
    photodiode: Readable | None = None,
    laser: Movable | None = None,
    scanner: Movable | None = None,
    at: Sequence[float] | None = None,
    num_modes: int | None = None,
    num_iterations: int | None = None,
    num_steps: int = 3,
    test_fraction: float = 0.2,
    nonlinearity: float = 2,
    initial_weight: float = INITIAL_WEIGHT,
    strategy: str = "plain",
    start: Any = None,
    base: Any = None,
    acquisition: str = "auto",
    lookahead: int | None = None,
    max_signal: float | None = None,
    max_dose: float | None = None,
    max_time: float | None = None,
    min_gain: float | None = None,
    pmt_field: str | None = None,
    photodiode_field: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Correction]:
    """Find a phase-only correction with DASH. The arguments are those of `cdash`."""
    rig = yield from connect_rig(
        pmt, slm, photodiode, laser, pmt_field, photodiode_field, acquisition
    )
    options = Options(
        method="dash",
        strategy=strategy,
        num_modes=num_modes,
        num_iterations=num_iterations,
        num_steps=num_steps,
        test_fraction=test_fraction,
        nonlinearity=nonlinearity,
        initial_weight=initial_weight,
        lookahead=lookahead,
        start=start,
        base=base,
        max_signal=max_signal,
        max_dose=max_dose,
        max_time=max_time,
        min_gain=min_gain,
    )
    loop = CorrectionLoop(rig, options.setup(rig))
    return (yield from _record(loop, "dash", md, scanner, at))


def correct_wavefront(
    pmt: Readable,
    slm: Movable,
    *,
    photodiode: Readable | None = None,
    laser: Movable | None = None,
    method: str = "cdash",
    stream_prefix: str = "",
    acquisition: str = "auto",
    pmt_field: str | None = None,
    photodiode_field: str | None = None,
    **options: Any,
) -> MsgGenerator[Correction]:
    """The stub behind `cdash` and `dash`, for a run that the caller has opened.

    `options` are those plans' keywords but `md`. Each correction in one run needs its own
    `stream_prefix`, which `replay` and `load_correction` take too.
    """
    given = Options(method=method, **options)
    rig = yield from connect_rig(
        pmt, slm, photodiode, laser, pmt_field, photodiode_field, acquisition
    )
    loop = CorrectionLoop(rig, given.setup(rig), stream_prefix)
    yield from loop.check_slm()
    return (yield from loop.correct())


@previewable
def resume_correction(
    pmt: Readable,
    slm: Movable,
    run: Any,
    *,
    photodiode: Readable | None = None,
    laser: Movable | None = None,
    scanner: Movable | None = None,
    acquisition: str = "auto",
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Correction]:
    """Finish a correction that crashed, failed or was aborted, as a new run.

    The new run has the settings and the metadata of the old one, names it in `resumes`, and
    replays on its own. A laser that is still as a killed run had dimmed it is brought back.

    Parameters
    ----------
    pmt, slm, photodiode, laser, scanner
        The devices of the old run, with the same gain and geometry. A scanner parks at its place.
    run
        The old run, from a store.
    acquisition
        As for `cdash`.
    md
        More metadata for the run.
    """
    record, setup, history = recover(run)
    plan_args = record.start.get("plan_args", {})
    at = plan_args.get("at")
    if (at is None) != (scanner is None):
        had = "had no scanner" if at is None else f"corrected at {at}, so it needs its scanner"
        raise ValueError(f"run {record.uid[:8]} {had}")
    # A device's own value needs no field, so it may have another name now.
    fields = {role: plan_args.get(f"{role}_field") for role in ("pmt", "photodiode")}
    named = {f"{role}_field": f for role, f in fields.items() if f != plan_args.get(role)}
    rig = yield from connect_rig(pmt, slm, photodiode, laser, acquisition=acquisition, **named)
    require_geometry(rig.slm.name, rig.geometry, setup.geometry, "")
    if history and (rig.monitor and rig.monitor.field) != (setup.monitor and setup.monitor.field):
        old, new = (m.field if m else "nothing" for m in (setup.monitor, rig.monitor))
        raise ValueError(
            f"the old run was normalised by {old}, and this one would be by {new}: "
            "pass the same photodiode and laser, with the laser set"
        )
    _restore_ceiling(rig, record)
    loop = CorrectionLoop(
        rig, replace(setup, pmt=rig.pmt.main, monitor=rig.monitor, history=history)
    )
    md = {**record.user_metadata, **(md or {}), "resumes": record.uid}
    return (yield from _record(loop, "resume_correction", md, scanner, at))


def _restore_ceiling(rig: Rig, record: RunRecord) -> None:
    """Let the run go back to the old setting, if the laser is as a killed run has left it."""
    first, last = (record.rows(stream) for stream in ("reference", "phase_steps"))
    laser = rig.laser
    if record.rows("correction") or not (laser and last and LASER_POWER in last[-1]):
        return
    if 1 / _LAST_MOVE < laser.power / last[-1][LASER_POWER] < _LAST_MOVE:
        laser.home = laser.ceiling = min(max(laser.home, first[0][LASER_POWER]), laser.high)


def _record(
    loop: CorrectionLoop, plan_name: str, md: Any, scanner: Any, at: Any
) -> MsgGenerator[Correction]:
    yield from loop.check_slm()
    defaults = {
        "num_points": loop.optimiser.num_measurements - loop.optimiser.num_done,
        "hints": {"dimensions": [[["measurement"], "primary"]]},
    }
    plan_args = loop.setup.plan_args
    if scanner is not None:
        scanning, place = yield from connect_place(loop, scanner, at)
        plan = correct_at(loop, Reviewer(scanning), place)
        plan_args |= scanning.plan_args | {"at": list(place)}
    elif at is not None:
        raise TypeError("at needs a scanner, which parks the beam there")
    else:
        plan = loop.correct()
    staged = [] if scanner is None else [scanner]
    return (
        yield from record_run(
            loop.rig, plan, plan_name, plan_args, md, message_of, defaults, staged
        )
    )
