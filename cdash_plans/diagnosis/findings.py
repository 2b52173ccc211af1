"""From the evidence of `check_microscope` to its answers. Each must beat the noise to be given."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..acquisition.noise import Mean
from ..acquisition.readings import LASER_POWER, DetectorField
from ..algorithm.phase_stepping import step_phases
from .checkup import OK, PROBLEM, UNKNOWN
from .evidence import Evidence, Floats, GratingTest
from .photons import FEW_PHOTONS, FLICKER, Photons, count_photons, flicker_between

NUM_STEPS = 4
# In standard errors. A check asks a dozen questions, so chance must seldom answer one.
_SIGNIFICANT = 4
# What the paper's corrections gain.
_EXPECTED_GAIN = 25
# An order of the excitation with a larger error says nothing.
_VAGUE = 0.25


class Answer(NamedTuple):
    """A finding before it is put into words. `figures` are those that its sentence needs."""

    topic: str
    verdict: str
    reason: str
    value: float = math.nan
    figures: Mapping[str, Any] = {}
    settings: Mapping[str, Any] = {}


def answers(evidence: Evidence) -> Iterator[Answer]:
    """Everything that follows from the evidence."""
    if shutter_stays_open(evidence):
        yield Answer("shutter", PROBLEM, "stays open")
        return
    yield light(evidence)
    if light(evidence).verdict == OK:
        saturation, order = _response(evidence)
        # With the wrong order, the laser's drift would pass for the sample's.
        evidence = replace(evidence, **order.settings)
        modulation = _modulation(evidence)
        settling = _settling(evidence)
        if modulation.verdict == settling.verdict == PROBLEM:
            modulation = Answer("modulation", UNKNOWN, "unsettled")
        yield from (_dark(evidence), saturation, _photons(evidence), order, modulation)
        yield from (*_stability(evidence), settling)
        yield _iris(evidence, settled=settling.verdict != PROBLEM)
    if evidence.grating:
        yield _grating(evidence.grating)


def light(evidence: Evidence) -> Answer:
    """Whether there is a signal, without which most other tests cannot be made."""
    monitor = evidence.monitor
    for field in (evidence.pmt.field, *([monitor.field] if monitor else [])):
        if not all(math.isfinite(row[field]) for row in evidence.rows):
            return Answer("light", PROBLEM, "no number", figures={"field": field})
    if monitor and not _above_dark(evidence, monitor):
        reason = "laser at zero" if monitor.field == LASER_POWER else "dark pupil"
        return Answer("light", PROBLEM, reason, 0)
    level = evidence.light("steady").mean()
    if _clipped(evidence) or _above_dark(evidence, evidence.pmt):
        reason = "negative signal" if evidence.pmt.polarity < 0 else "signal"
        return Answer("light", OK, reason, level)
    return Answer("light", PROBLEM, "no signal", level)


def shutter_stays_open(evidence: Evidence) -> bool:
    """Whether a detector read as in the light behind the shutter, until the laser went down."""
    if not (evidence.has("dark") and evidence.has("shut and low")):
        return False
    for field in {each.field for each in (evidence.pmt, evidence.monitor) if each} - {LASER_POWER}:
        lit, shut, low = (
            Mean.of(evidence.raw(stage, field)[0]) for stage in ("steady", "dark", "shut and low")
        )
        is_beside_lit = abs(lit.value - shut.value) < abs(lit.value - low.value) / 2
        if is_beside_lit and all(each.differs_from(low, _SIGNIFICANT) for each in (lit, shut)):
            return True
    return False


def pupil_is_lit(evidence: Evidence) -> bool:
    monitor = evidence.monitor
    return bool(monitor and monitor.field != LASER_POWER and _above_dark(evidence, monitor))


def _iris(evidence: Evidence, settled: bool) -> Answer:
    if (fitting := evidence.allowed_modes) is None:
        return Answer("iris", UNKNOWN, "no grating")
    asked = evidence.num_modes
    how = "as configured"
    if settled and evidence.has("iris"):
        power = evidence.power("iris")
        # The slowest tilts are the yardstick: a flawed panel treats the uniform grating apart.
        passed = power / power[0].mean()
        blocked = (passed.min(axis=1) < 0.5) | (passed.max(axis=1) > 2)
        blocked[0] = False
        if blocked.any() or fitting == asked:
            how = "as measured"
            fitting = evidence.groups("iris")[int(blocked.argmax()) - 1]
    if fitting == asked:
        return Answer("iris", OK, f"wide {how}", fitting)
    settings = {"num_modes": fitting}
    return Answer("iris", PROBLEM, f"narrow {how}", fitting, {"asked": asked}, settings)


def _grating(test: GratingTest) -> Answer:
    if test.ending != "measured":
        verdict = PROBLEM if test.ending == "uneven" else UNKNOWN
        return Answer("grating", verdict, test.ending, figures={"refusal": test.refusal})
    if test.leak > test.power_fraction / 4:
        return Answer("grating", PROBLEM, "leaks", test.transmission, {"leak": test.leak})
    if abs(test.transmission / test.power_fraction - 1) < 0.2:
        return Answer("grating", OK, "as configured", test.transmission)
    figures = {"expected": test.power_fraction}
    return Answer("grating", PROBLEM, "other share", test.transmission, figures)


def _above_dark(evidence: Evidence, detector: DetectorField) -> bool:
    field = detector.field
    stages = ["steady", "dark"] if evidence.has("dark") and field != LASER_POWER else ["steady"]
    error = math.hypot(*(_error(evidence.raw(stage, field).ravel()) for stage in stages))
    light = detector.light({field: evidence.raw("steady", field).mean()})
    return bool(light > _SIGNIFICANT * error)


def _error(values: Floats) -> Floats:
    """The standard error of the mean along the last axis."""
    error: Floats = values.std(axis=-1, ddof=1) / math.sqrt(values.shape[-1])
    return error


def _clipped(evidence: Evidence) -> bool:
    pmt = evidence.pmt
    return any(
        pmt.saturated({pmt.field: value}) for value in evidence.raw("steady", pmt.field).flat
    )


def _dark(evidence: Evidence) -> Answer:
    if not evidence.has("dark"):
        return Answer("dark", UNKNOWN, "never dark")
    level = float(evidence.raw("dark", evidence.pmt.field).mean())
    expected = evidence.configured_dark
    noise = _SIGNIFICANT * _error(evidence.light("dark"))[0]
    if abs(level - expected) <= max(noise, 0.02 * evidence.light("steady").mean()):
        return Answer("dark", OK, "as configured", level)
    return Answer("dark", PROBLEM, "other level", level, {"expected": expected})


def _photons(evidence: Evidence) -> Answer:
    if _clipped(evidence):
        return Answer("photons", UNKNOWN, "saturated")
    photons = _count_photons(evidence)
    raw = _scatter(evidence.light("steady"))
    divided = _scatter(evidence.signal("steady"))
    if divided > max(1.5 * raw, FLICKER):
        figures = {"raw": raw, "divided": divided}
        return Answer("photons", PROBLEM, "noisy photodiode", photons.number, figures)
    if photons.too_few:
        return Answer("photons", PROBLEM, "too few", photons.number, photons.figures)
    if photons.number == math.inf:
        return Answer("photons", OK, "no noise", photons.number)
    # Whatever else scatters the reads makes the photons seem fewer.
    is_counted = photons.share > 2 / 3 and photons.number >= FEW_PHOTONS
    return Answer("photons", OK, "counted" if is_counted else "lower bound", photons.number)


def _scatter(groups: Floats) -> float:
    """The relative rms within groups of equal reads."""
    return math.sqrt(np.mean(groups.var(axis=1, ddof=1))) / abs(float(groups.mean()))


def _count_photons(evidence: Evidence) -> Photons:
    raw = evidence.raw("steady", evidence.pmt.field)
    return count_photons(list(evidence.signal("steady")), raw, _dimmed(evidence))


def _dimmed(evidence: Evidence) -> list[Floats]:
    """Series of equal reads at half the power or less."""
    lower = list(evidence.light("power"))[2:] if evidence.has("power") else []
    return [*evidence.light("half"), *lower]


def _flicker(evidence: Evidence) -> float:
    """The relative rms of equal reads that shot noise cannot explain, even by chance."""
    total = _scatter(evidence.signal("steady")) ** 2
    photons = _count_photons(evidence)
    # A fast pulse passes for the noise of a read, but does not grow as the light falls.
    if (fast := flicker_between(evidence.light("steady"), *_dimmed(evidence))) > FLICKER:
        return min(fast, math.sqrt(total))
    if not photons.shot_noise and photons.number >= 1:
        return (
            math.sqrt(total) if total > 2 / photons.number or photons.number < FEW_PHOTONS else 0.0
        )
    shot = 1 / max(photons.number, 1e-3)
    return math.sqrt(total - shot) if total > 2 * shot else 0.0


def _slope(evidence: Evidence, part: slice) -> tuple[float, float]:
    """The slope of log signal against log power over `part` of the powers, and its error."""
    from scipy.optimize import curve_fit

    light = evidence.light("power")[part]
    power = evidence.power("power")[part].mean(axis=1)
    mean = light.mean(axis=1)
    error = _error(light)
    lit = mean > _SIGNIFICANT * error
    if lit.sum() < 2 or np.ptp(np.log(power[lit])) < 0.1:
        return math.nan, math.inf
    slope, intercept = np.polyfit(np.log(power[lit]), np.log(mean[lit]), 1)
    # Every power counts: the dim ones that stand out are those that noise has raised.
    least = max(error[-2:].mean() if not lit.all() else 0, 1e-6 * mean.max())
    variance = np.maximum(error, least) ** 2 + (0.003 * mean) ** 2
    # All share the offset, which is known about as well as the dimmest of them.
    covariance = np.diag(variance) + least**2
    try:
        fit, spread = curve_fit(
            lambda power, order, log_scale: np.exp(log_scale) * power**order,
            *(power, mean, (slope, intercept), covariance),
            absolute_sigma=True,
        )
    except RuntimeError:
        return math.nan, math.inf
    return float(fit[0]), math.sqrt(spread[0, 0])


def _response(evidence: Evidence) -> tuple[Answer, Answer]:
    """The answers on saturation and on the order of the nonlinearity."""
    order = math.nan
    error = math.inf
    bent = False
    if evidence.has("power"):
        order, error = _slope(evidence, np.s_[:])
        high, high_error = _slope(evidence, np.s_[:2])
        low, low_error = _slope(evidence, np.s_[2:])
        bent = low - high > max(0.15, _SIGNIFICANT * math.hypot(high_error, low_error))
        bent |= order + _SIGNIFICANT * error < 0.8
    if bent or _clipped(evidence):
        return _saturated(evidence), Answer("nonlinearity", UNKNOWN, "saturated")
    return _headroom(evidence, seen_linear=error <= _VAGUE), _order(evidence, order, error)


def _saturated(evidence: Evidence) -> Answer:
    level = evidence.light("steady").mean()
    if not evidence.can_lower:
        return Answer("saturation", PROBLEM, "saturated without a laser", level)
    safe = _rounded(0.8 * evidence.pmt.full_scale if _clipped(evidence) else level / 4)
    return Answer("saturation", PROBLEM, "saturated", level, settings={"max_signal": safe})


def _headroom(evidence: Evidence, seen_linear: bool) -> Answer:
    pmt = evidence.pmt
    if not pmt.saturation:
        if seen_linear:
            return Answer("saturation", OK, "linear")
        return Answer("saturation", UNKNOWN, "no way to tell")
    room = pmt.full_scale / evidence.light("steady").mean()
    if room >= 2 * _EXPECTED_GAIN:
        return Answer("saturation", OK, "room", room)
    if not evidence.can_lower:
        return Answer("saturation", PROBLEM, "little room without a laser", room)
    settings = {"max_signal": _rounded(0.8 * pmt.full_scale)}
    return Answer("saturation", PROBLEM, "little room", room, settings=settings)


def _rounded(value: float) -> float:
    """`value` to two significant digits."""
    return float(f"{value:.2g}")


def _order(evidence: Evidence, order: float, error: float) -> Answer:
    if error > _VAGUE:
        return Answer("nonlinearity", UNKNOWN, "noisy" if evidence.has("power") else "no laser")
    figures = {"error": error}
    if abs(order - evidence.nonlinearity) <= max(0.25, _SIGNIFICANT * error):
        return Answer("nonlinearity", OK, "as given", order, figures)
    by_setpoint = evidence.monitor and evidence.monitor.field == LASER_POWER
    reason = "other order or attenuator" if by_setpoint else "other order"
    settings = {"nonlinearity": round(order, 1)}
    return Answer("nonlinearity", PROBLEM, reason, order, figures, settings)


def _modulation_depths(evidence: Evidence) -> Floats:
    """The signal's complex swing over its mean, for each test mode and each repeat."""
    signal = evidence.signal("modes")
    swings = signal.reshape(len(signal), -1, NUM_STEPS) @ np.exp(1j * step_phases(NUM_STEPS))
    depths: Floats = swings * 2 / NUM_STEPS / max(signal.mean(), 1e-300)
    return depths


def _modulation(evidence: Evidence) -> Answer:
    depths = _modulation_depths(evidence)
    noise = float(np.mean(np.abs(_error(depths)) ** 2))
    total = float(np.mean(np.abs(depths.mean(axis=1)) ** 2))
    depth = math.sqrt(max(total - noise, 0))
    if total > 3 * noise and depth > 0.02:
        return Answer("modulation", OK, "swings", depth)
    if noise <= 0.05**2:
        return Answer("modulation", PROBLEM, "none", depth)
    light_helps = _count_photons(evidence).shot_noise and _flicker(evidence) < FLICKER
    return Answer("modulation", PROBLEM, "shot noise" if light_helps else "noise", depth)


def _stability(evidence: Evidence) -> tuple[Answer, Answer]:
    """The answers on drift and on bleaching, from the steady reads between the other tests."""
    signal = evidence.signal("steady")
    mean = np.maximum(signal.mean(axis=1), 1e-3 * abs(signal.mean()))
    noise = float(np.mean((_error(signal) / mean) ** 2))
    level = np.log(mean)
    spent = np.diff(evidence.dose_before("steady"))
    rate = (level[0] - level[-1]) / spent.sum()
    # Bleaching takes its share at every step. What is left of the steps, less noise, is drift.
    unexplained = float(np.sum((np.diff(level) + rate * spent) ** 2)) / (len(spent) - 1)
    wander = math.sqrt(max(unexplained - 2 * noise, 0) * len(spent))
    drifts = unexplained > 8 * noise and wander > 0.05
    power = evidence.power("steady")
    swing = float(np.ptp(power.mean(axis=1)))
    detectable = _SIGNIFICANT * math.sqrt(2 * noise)
    flicker = min(_flicker(evidence), _scatter(evidence.light("steady")))

    if drifts or -rate * spent.sum() > max(0.05, detectable):
        drift = Answer("drift", PROBLEM, "sample", float(np.ptp(mean) / mean.mean()))
    elif flicker > FLICKER:
        drift = Answer("drift", PROBLEM, "flicker", flicker)
    elif swing > max(0.1, 2 * _SIGNIFICANT * float(_error(power).mean())):
        drift = Answer("drift", PROBLEM, "laser", swing)
    else:
        drift = Answer("drift", OK, "none", wander)

    loss = -math.expm1(-1000 * max(rate, 0))
    if rate * spent.sum() > max(0.02, detectable, 2.5 * wander):
        return drift, Answer("bleaching", PROBLEM, "fades", loss, {"dose": _rounded(0.3 / rate)})
    if drifts:
        return drift, Answer("bleaching", UNKNOWN, "drift")
    bound = -math.expm1(-1000 * max(0.02, detectable) / spent.sum())
    verdict = OK if bound < 0.5 else UNKNOWN
    return drift, Answer("bleaching", verdict, "none", loss, {"bound": bound})


def _settling(evidence: Evidence) -> Answer:
    at_once, later, rewritten = map(evidence.signal, ("at once", "later", "rewritten"))
    contrast = float(rewritten.mean(axis=1).std())
    noise = math.sqrt(np.mean(_error(later) ** 2 + _error(rewritten) ** 2))
    if contrast <= max(2 * noise, 0.01 * rewritten.mean()):
        return Answer("settling", UNKNOWN, "no contrast")
    too_early = "early gate" if evidence.is_gated else "slow"
    for reason, change in (("lags", later - rewritten), (too_early, at_once - later)):
        error = float(np.sqrt(np.mean(change.mean(axis=1) ** 2)))
        if error > max(0.1 * contrast, 2.5 * noise):
            return Answer("settling", PROBLEM, reason, error / contrast)
    return Answer("settling", OK, "settled", error / contrast)
