"""What each calibration shows and reads. Each returns its settings by role, and a sentence."""

import json
import math
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator
from numpy.typing import ArrayLike, NDArray

from ..acquisition.messages import configuration, move, wait
from ..acquisition.rig import MAX_LAG, Rig
from ..acquisition.streams import Stream
from ..algorithm import Wavefront
from ..frames import PhaseFrame
from .apply import configure
from .phase import fit_phase_response, stripe_series
from .power_limiter import PupilPowerLimiter
from .pupil import edges_around, fit_pupil
from .result import CalibrationError
from .timing import remaining_share, settle_time

Found = tuple[dict[str, dict[str, Any]], str]

_FRAMES_BETWEEN_REFERENCES = 8
_NUM_POINTS = 33
_NUM_EDGES = 24


class Sweeper:
    """Shows frames and records what they pass, relative to the brightest frame."""

    def __init__(self, limiter: PupilPowerLimiter, num_reads: int, **columns: type) -> None:
        self._limiter = limiter
        self._num_reads = num_reads
        self._columns = list(columns)
        self._stream = primary_stream(limiter.rig, **columns, transmission=float)

    def sweep(
        self, frame: Callable[..., object], points: Sequence[Sequence[Any]], brightest: PhaseFrame
    ) -> MsgGenerator[NDArray[np.float64]]:
        """Read `frame(*point)` at each point, and `brightest` in between to take out drift."""
        limiter = self._limiter
        transmissions = []
        before = yield from self._reference(brightest)
        for first in range(0, len(points), _FRAMES_BETWEEN_REFERENCES):
            block = points[first : first + _FRAMES_BETWEEN_REFERENCES]
            readings = []
            for point in block:
                readings.append((yield from limiter.read(frame(*point), self._num_reads)))
            after = yield from self._reference(brightest)
            full = np.linspace(before, after, len(block) + 2)[1:-1].tolist()
            for point, reading, level in zip(block, readings, full, strict=True):
                transmissions.append(limiter.light(reading) / level)
                row = dict(zip(self._columns, point, strict=True))
                yield from self._stream.emit(reading | {**row, "transmission": transmissions[-1]})
            before = after
        return np.array(transmissions)

    def _reference(self, brightest: PhaseFrame) -> MsgGenerator[float]:
        limiter = self._limiter
        level = yield from limiter.level(brightest, 2 * self._num_reads)
        if level < limiter.peak / 2:
            raise CalibrationError(
                f"the brightest frame gave {level:.3g} instead of {limiter.peak:.3g}. Either the "
                "laser dropped out, or the SLM lags or is slow: calibrate the timing first"
            )
        return level


def primary_stream(rig: Rig, **columns: type) -> Stream:
    """A stream of readings and `columns`, the last of which is hinted."""
    hinted = list(columns)[-1:] or [rig.pmt.main.field]
    return Stream("primary", rig.columns(**columns), hinted=hinted, configured=rig.devices)


def phase(limiter: PupilPowerLimiter, num_reads: int) -> MsgGenerator[Found]:
    gratings = limiter.gratings
    shown = stripe_series(gratings, _NUM_POINTS)
    sweeper = Sweeper(limiter, num_reads, grey=int, reference_grey=int, duty=float)
    transmission = yield from limiter.lit(partial(sweeper.sweep, gratings.stripes, shown))
    response = fit_phase_response(gratings, shown, transmission)
    # Stripes cannot tell a rising phase from a falling one.
    old = limiter.rig.slm_configuration.get("phase_table")
    sign = -1 if old and np.subtract(*np.take(json.loads(old)["phase"], [-1, 0])) < 0 else 1
    stroke = response.phase[-1] / (2 * math.pi)
    summary = f"The panel's stroke is {stroke:.2f} waves (misfit {response.misfit:.1%})."
    if stroke < 0.95:
        summary += " Phases beyond it get the nearer end."
    table = _table(grey=response.grey, phase=sign * response.phase)
    return {"slm": {"phase_table": table}}, summary


def efficiency(limiter: PupilPowerLimiter, num_reads: int) -> MsgGenerator[Found]:
    gratings = limiter.gratings
    depths = gratings.depths(-0.2 if gratings.order else 0, 1.2, _NUM_POINTS)
    # A hologram holds the grating at every piston, and a flawed panel treats each differently.
    pistons = [math.pi * (2 * quarter + 1) / 4 for quarter in range(4)]
    points = [(depth, piston) for piston in pistons for depth in depths]
    sweeper = Sweeper(limiter, num_reads, depth=float, piston=float)
    transmission = yield from limiter.lit(partial(sweeper.sweep, gratings.sawtooth, points))
    curve = transmission.reshape(len(pistons), -1).mean(axis=0)
    floor = max(curve.min() / curve.max(), 0)
    if floor >= min(gratings.power_fraction, 0.5):
        raise CalibrationError(
            f"the darkest grating still passes {floor:.0%} of the brightest one's light, and "
            f"power_fraction is {gratings.power_fraction:g}. Check the iris and the polarisation"
        )
    summary = (
        f"The grating is darkest at a depth of {depths[curve.argmin()]:.2f} waves, where it "
        f"passes {floor:.1%}."
    )
    return {"slm": {"efficiency_table": _table(depth=depths, efficiency=curve)}}, summary


def pupil(limiter: PupilPowerLimiter, num_reads: int) -> MsgGenerator[Found]:
    gratings = limiter.gratings
    sweeper = Sweeper(limiter, num_reads, axis=int, edge=int, bright_before=int)

    def balance(axis: int, edges: list[int], brightest: PhaseFrame) -> MsgGenerator[Any]:
        points = [(axis, edge, side) for edge in edges for side in (1, 0)]
        passed = yield from sweeper.sweep(gratings.knife_edge, points, brightest)
        return passed[::2] - passed[1::2]

    def scan(brightest: PhaseFrame) -> MsgGenerator[list[tuple[int, int, float]]]:
        found = []
        for axis, side in enumerate(gratings.shape):
            coarse = np.linspace(0, side, 13).round().astype(int)
            rough = yield from balance(axis, coarse.tolist(), brightest)
            edges = edges_around(coarse, rough, _NUM_EDGES)
            fine = yield from balance(axis, edges, brightest)
            found += [
                (axis, *pair) for pair in zip([*coarse, *edges], [*rough, *fine], strict=True)
            ]
        return found

    axes, edges, balances = map(np.array, zip(*(yield from limiter.lit(scan)), strict=True))
    fit = fit_pupil(axes, edges, balances, gratings.period)
    row, column = fit.center
    diameters = np.full(2, fit.diameter) if fit.is_round else np.array(fit.diameters)
    extent = (
        "{:.1f} pixels across" if fit.is_round else "an ellipse of {:.1f} rows by {:.1f} columns"
    )
    summary = (
        f"The pupil is {extent.format(*diameters)}, around row {row:.1f} and column "
        f"{column:.1f} (misfit {fit.misfit:.1%})."
    )
    center = [round(row), round(column)]
    room = 2 * np.minimum(center, np.subtract(gratings.shape, center))
    fitting = min(1, *(room / diameters))
    sides = (2 * np.round(fitting * diameters / 2)).astype(int).tolist()
    size = sides[0] if sides[0] == sides[1] else sides
    if fitting < 0.98:
        summary += f" It overhangs the panel, so the pattern gets only {size} pixels."
    return {"slm": {"pattern_center": center, "pattern_size": size}}, summary


def timing(limiter: PupilPowerLimiter, num_repeats: int) -> MsgGenerator[Found]:
    rig = limiter.rig
    gratings = limiter.gratings
    stream = primary_stream(rig, trace=int, delay=float, remaining=float)
    # At half depth the power is most sensitive to the phase.
    halfway = gratings.sawtooth(gratings.depths(0, 1, 3)[1])
    old = {
        key: rig.slm_configuration[key]
        for key in ("settle_time", "frame_lag", "calibration")
        if key in rig.slm_configuration
    }

    write_times: list[float] = []

    def write(frame: PhaseFrame) -> MsgGenerator[float]:
        """Write `frame` and return when. The quickest write counts, since a computer may stall."""
        began = time.perf_counter()
        yield from move(rig.slm, frame)
        write_times.append(time.perf_counter() - began)
        return began + min(write_times)

    def count_lag(brightest: PhaseFrame) -> MsgGenerator[int]:
        yield from limiter.show(brightest)
        for lag in range(MAX_LAG + 1):
            yield from write(halfway)
            yield from wait(limiter.patience)
            if abs((yield from limiter.level()) / limiter.peak - 1) > 0.15:
                return lag
        raise CalibrationError(f"the light did not follow a frame within {MAX_LAG + 1} writes")

    def trace(
        before: PhaseFrame, after: PhaseFrame, lag: int
    ) -> MsgGenerator[tuple[float, list[dict[str, Any]]]]:
        yield from limiter.show(before)
        level = yield from limiter.level()
        for _ in range(1 + lag):
            written = yield from write(after)
        rows = list[dict[str, Any]]()
        while len(rows) < 5 or rows[-1]["delay"] < limiter.patience:
            rows.append((yield from limiter.read()) | {"delay": time.perf_counter() - written})
        return level, rows

    def measure(brightest: PhaseFrame) -> MsgGenerator[tuple[int, list[dict[str, Any]]]]:
        yield from configure(rig.slm, {"settle_time": 0.0, "frame_lag": 0})
        lag = yield from rig.interruptions.undisturbed(partial(count_lag, brightest))
        pooled = []
        for number, pair in enumerate([(brightest, halfway), (halfway, brightest)] * num_repeats):
            level, rows = yield from rig.interruptions.undisturbed(partial(trace, *pair, lag))
            shares = remaining_share(np.array([limiter.light(row) for row in rows]), level)
            for row, share in zip(rows, shares.tolist(), strict=True):
                pooled.append(row | {"remaining": share, "trace": number})
                yield from stream.emit(pooled[-1])
        yield from configure(rig.slm, old)
        return lag, pooled

    lag, rows = yield from limiter.lit(measure, lambda _: configure(rig.slm, old))
    # The light moves faster one way, and those reads must not outvote the others.
    ways = ([row for row in rows if row["trace"] % 2 == way] for way in (0, 1))
    settled = max(
        settle_time(*(np.array([row[key] for row in way]) for key in ("delay", "remaining")))
        for way in ways
    )
    wording = f"in {1e3 * settled:.3g} ms" if settled else "before the first read ends"
    summary = f"The SLM settles {wording}, and its frame lag is {lag}."
    return {"slm": {"settle_time": settled, "frame_lag": lag}}, summary


def attenuator(limiter: PupilPowerLimiter, num_reads: int) -> MsgGenerator[Found]:
    rig = limiter.rig
    laser = limiter.laser
    anchor = limiter.full_power
    stream = primary_stream(rig, light=float)
    num_reads = 2 * num_reads
    # Closer together at the bottom, where attenuators bend most.
    spaced = laser.low + (laser.high - laser.low) * np.linspace(0, 1, _NUM_POINTS) ** 1.5
    powers = sorted({*spaced.tolist(), anchor})

    def darker_gratings() -> MsgGenerator[list[PhaseFrame]]:
        """Gratings that each pass at most 60 % of the one before, from the uniform one down."""
        frames = [limiter.gratings.sawtooth(depth) for depth in limiter.gratings.depths(0.3, 1, 15)]
        chosen = []
        last = limiter.uniform_transmission * limiter.peak
        for frame in frames:
            yield from limiter.flush(frame)
            if 3 * limiter.noise < (level := (yield from limiter.level())) < 0.6 * last:
                chosen.append(frame)
                last = level
        return chosen

    def measure(_: PhaseFrame) -> MsgGenerator[list[float]]:
        darker = yield from darker_gratings()
        yield from limiter.show(Wavefront.uniform())
        lights: list[float] = []
        scale = 1.0
        level = 0.0
        for power in powers:
            # Above the starting power, the SLM takes away what the laser adds.
            while power > anchor and level * (power / laser.power) ** 2 > limiter.limit:
                if not darker:
                    return lights
                level = yield from limiter.level(num_reads=3 * num_reads)
                yield from limiter.show(darker.pop(0))
                scale *= level / (level := (yield from limiter.level(num_reads=3 * num_reads)))
            yield from laser.set(power, ceiling=laser.high)
            reading = yield from limiter.read(None, num_reads)
            lights.append(scale * (level := limiter.light(reading)))
            yield from stream.emit(reading | {"light": lights[-1]})
        return lights

    lights = np.array((yield from limiter.lit(measure)))
    asked = np.array(powers[: len(lights)])
    true = np.maximum(lights, 0) * anchor / lights[powers.index(anchor)]
    if np.max(np.maximum.accumulate(true) - true) > 0.1 * true.max():
        raise CalibrationError(f"the light does not rise with {laser.device.name}'s power")
    summary = (
        f"From {asked[0]:g} to {asked[-1]:.3g}, the attenuator is off by up to "
        f"{np.abs(true - asked).max() / asked[-1]:.1%} of that range, taking {anchor:g} as right. "
        f"At its lowest it passes {true[0] / asked[-1]:.1%}."
    )
    table = _attenuator_table(asked, true, (yield from configuration(laser.device)))
    return {"laser": {"attenuator_table": table}}, summary


def dark(limiter: PupilPowerLimiter, num_reads: int) -> MsgGenerator[Found]:
    rig = limiter.rig
    num_reads = 30 * num_reads
    stream = primary_stream(rig)
    readings = yield from rig.lit(rig.at_own_power(limiter.read_dark(num_reads)))
    for reading in readings:
        yield from stream.emit(reading)
    settings = {}
    parts = []
    for role, detector in (("pmt", rig.pmt), ("photodiode", rig.photodiode)):
        if detector:
            values = [reading[detector.main.field] for reading in readings]
            if not all(map(math.isfinite, values)):
                raise CalibrationError(f"{detector.device.name} read no number in the dark")
            settings[role] = {"dark_level": statistics.fmean(values)}
            error = statistics.stdev(values) / math.sqrt(num_reads)
            parts.append(f"{detector.device.name} reads {_with_error(np.mean(values), error)}")
    summary = f"In the dark, {' and '.join(parts)}."
    if not limiter.laser.has_shutter:
        summary += " Without a shutter, that includes what the attenuator leaks."
    return settings, summary


def _with_error(value: Any, error: float) -> str:
    """`value`, rounded to the first digit of its `error`."""
    if error <= 1e-6 * abs(value):
        return f"{value:.4g}"
    digits = -math.floor(math.log10(error))
    return f"{round(value, digits) + 0.0:g} +/- {round(error, digits):g}"


def _attenuator_table(asked: NDArray[Any], true: NDArray[Any], laser: Mapping[str, Any]) -> str:
    """The `true` powers against what the laser wrote for `asked`, by the table that it has."""
    if not (text := laser.get("attenuator_table")):
        return _table(setting=asked, power=true)
    old = json.loads(text)
    setting = np.array(old["setting"])
    power = np.array(old["power"])
    written = np.interp(asked, power, setting) * np.maximum(asked / power[-1], 1)
    written = np.minimum(written, max(laser.get("high_limit", math.inf), setting.max()))
    # The old points beyond the sweep stay, scaled to meet it: they hold the darkest setting.
    darker = power < asked[0]
    brighter = power > asked[-1]
    below = power[darker] * true[0] / asked[0] if asked[0] else power[darker]
    return _table(
        old.get("unit"),
        setting=np.concatenate([setting[darker], written, setting[brighter]]),
        power=np.concatenate([below, true, power[brighter] * true[-1] / asked[-1]]),
    )


def _table(unit: str | None = None, /, **columns: ArrayLike) -> str:
    """A table as the devices' signals take it."""
    rounded = {
        name: [float(f"{value:.6g}") for value in np.ravel(column)]
        for name, column in columns.items()
    }
    return json.dumps({**rounded, "unit": unit} if unit else rounded)
