"""From the readings of `check_microscope` to its answers. Each must beat the noise to be said."""

import math
from collections.abc import Iterator

import numpy as np

from ..acquisition.readings import LASER_POWER, DetectorField
from ..algorithm.phase_stepping import step_phases
from .checkup import OK, PROBLEM, UNKNOWN, Finding
from .evidence import Evidence, Floats
from .photons import FEW_PHOTONS, FLICKER, Photons, count_photons, flicker_between

NUM_STEPS = 4
# In standard errors. A check asks a dozen questions, so chance must seldom answer one.
_SIGNIFICANT = 4
# What the paper's corrections gain.
_EXPECTED_GAIN = 25
# An order of the excitation with a larger error says nothing.
_VAGUE = 0.25


def light(evidence: Evidence) -> Finding:
    signal, monitor = evidence.light("steady"), evidence.monitor
    for field in (evidence.pmt.field, *([monitor.field] if monitor else [])):
        if not all(math.isfinite(row[field]) for row in evidence.rows):
            return Finding("light", PROBLEM, f"{field} does not always read a number.")
    if monitor and not _above_dark(evidence, monitor):
        what = "The laser is at zero" if monitor.field == LASER_POWER else "No light at the pupil"
        return Finding("light", PROBLEM, f"{what}. Check the laser, the shutter and the iris.", 0)
    if _clipped(evidence) or _above_dark(evidence, evidence.pmt):
        message = f"The PMT reads {signal.mean():.4g} above its offset."
        if evidence.pmt.polarity < 0:
            message = (
                f"The PMT reads {signal.mean():.4g} below its offset. Its polarity is negative, "
                "which the plans allow for."
            )
        return Finding("light", OK, message, signal.mean())
    message = "The PMT sees no light. Check its supply and the focus."
    return Finding("light", PROBLEM, message, signal.mean())


def pupil_is_lit(evidence: Evidence) -> bool:
    monitor = evidence.monitor
    return bool(monitor and monitor.field != LASER_POWER and _above_dark(evidence, monitor))


def findings(
    evidence: Evidence, can_lower: bool, num_modes: int, allowed_modes: int | None
) -> Iterator[Finding]:
    """Everything that follows from the readings, once there is light.

    `allowed_modes` of the `num_modes` pass the iris by the SLM's configuration.
    """
    saturation, order = _response(evidence, can_lower)
    # With the wrong order, the laser's drift would pass for the sample's.
    evidence.nonlinearity = order.settings.get("nonlinearity", evidence.nonlinearity)
    modulation, settling = _modulation(evidence), _settling(evidence)
    if modulation.verdict == settling.verdict == PROBLEM:
        modulation = Finding("modulation", UNKNOWN, "An unsettled SLM blurs the test modes.")
    yield from (_dark(evidence), saturation, _photons(evidence), order, modulation)
    yield from (*_stability(evidence), settling)
    if allowed_modes is None:
        yield Finding("iris", UNKNOWN, "The SLM does not say what its grating is.")
    else:
        yield _iris(evidence, num_modes, allowed_modes, settled=settling.verdict != PROBLEM)


def _iris(evidence: Evidence, num_modes: int, allowed: int, settled: bool) -> Finding:
    fitting, how = allowed, "by the SLM's configuration"
    if settled and evidence.has("iris"):
        counts, power = evidence.groups("iris"), evidence.power("iris")
        # The slowest tilts are the yardstick: a flawed panel treats the uniform grating apart.
        passed = power / power[0].mean()
        blocked = (passed.min(axis=1) < 0.5) | (passed.max(axis=1) > 2)
        blocked[0] = False
        if blocked.any() or allowed == num_modes:
            how = "as the photodiode shows"
            fitting = counts[int(blocked.argmax()) - 1]
    if fitting == num_modes:
        return Finding("iris", OK, f"All {num_modes} modes pass the iris, {how}.", fitting)
    message = (
        f"Only {fitting} of {num_modes} modes are sure to pass the iris, {how}. Set "
        f"num_modes={fitting}, or use a shorter grating_period and open the iris to match."
    )
    return Finding("iris", PROBLEM, message, fitting, {"num_modes": fitting})


def uneven_grating() -> Finding:
    message = (
        "Frames that should pass equal light do not, as when much of it is not modulated. Check "
        "the polarisation and the iris, and calibrate the SLM."
    )
    return Finding("grating", PROBLEM, message)


def grating(transmission: float, leak: float, power_fraction: float) -> Finding:
    if leak > power_fraction / 4:
        message = (
            f"The darkest grating still passes {leak:.0%} of the light, so that much is not "
            "modulated. Check the polarisation and the iris, and calibrate the SLM."
        )
        return Finding("grating", PROBLEM, message, transmission)
    message = f"The uniform grating passes {transmission:.3f} of the light"
    if abs(transmission / power_fraction - 1) < 0.2:
        return Finding("grating", OK, f"{message}.", transmission)
    message += f", but power_fraction is {power_fraction:g}. Calibrate the SLM."
    return Finding("grating", PROBLEM, message, transmission)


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


def _dark(evidence: Evidence) -> Finding:
    if not evidence.has("dark"):
        return Finding("dark", UNKNOWN, "Neither a shutter nor the SLM made it dark.")
    level, expected = (
        float(evidence.raw("dark", evidence.pmt.field).mean()),
        evidence.configured_dark,
    )
    noise = _SIGNIFICANT * _error(evidence.light("dark"))[0]
    message = f"The PMT reads {level:.3g} in the dark"
    if abs(level - expected) <= max(noise, 0.02 * evidence.light("steady").mean()):
        return Finding("dark", OK, f"{message}.", level)
    message += f", but its dark_level is {expected:.3g}. "
    message += 'Corrections measure it themselves. For images, calibrate with steps=["dark"].'
    return Finding("dark", PROBLEM, message, level)


def _photons(evidence: Evidence) -> Finding:
    if _clipped(evidence):
        return Finding("photons", UNKNOWN, "A saturated PMT hides its noise.")
    photons = _count_photons(evidence)
    raw, divided = (_scatter(each("steady")) for each in (evidence.light, evidence.signal))
    if divided > max(1.5 * raw, FLICKER):
        message = (
            f"Dividing by the photodiode raises a read's noise from {raw:.0%} to {divided:.0%}. "
            "Lengthen its dwell, or give it more light."
        )
        return Finding("photons", PROBLEM, message, photons.number)
    if photons.too_few:
        return Finding("photons", PROBLEM, photons.advice, photons.number)
    if photons.number == math.inf:
        return Finding("photons", OK, "There is no noise.", photons.number)
    # Whatever else scatters the reads makes the photons seem fewer.
    how = "About" if photons.share > 2 / 3 and photons.number >= FEW_PHOTONS else "At least"
    return Finding("photons", OK, f"{how} {photons.number:.0f} photons a read.", photons.number)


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
    total, photons = _scatter(evidence.signal("steady")) ** 2, _count_photons(evidence)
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
    """Of log signal against log power, over `part` of the falling powers, and its error."""
    from scipy.optimize import curve_fit

    light, power = evidence.light("power")[part], evidence.power("power")[part].mean(axis=1)
    mean, error = light.mean(axis=1), _error(light)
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


def _response(evidence: Evidence, can_lower: bool) -> tuple[Finding, Finding]:
    """The findings on saturation and on the order of the nonlinearity."""
    order, error, bent = math.nan, math.inf, False
    if evidence.has("power"):
        order, error = _slope(evidence, slice(None))
        (high, high_error), (low, low_error) = (_slope(evidence, s) for s in (np.s_[:2], np.s_[2:]))
        bent = low - high > max(0.15, _SIGNIFICANT * math.hypot(high_error, low_error))
        bent |= order + _SIGNIFICANT * error < 0.8
    if bent or _clipped(evidence):
        return (
            _saturated(evidence, can_lower),
            Finding("nonlinearity", UNKNOWN, "A saturated PMT hides the order of the excitation."),
        )
    return _headroom(evidence, can_lower, error <= _VAGUE), _order(evidence, order, error)


def _saturated(evidence: Evidence, can_lower: bool) -> Finding:
    pmt, level = evidence.pmt, evidence.light("steady").mean()
    safe = float(f"{0.8 * pmt.full_scale if _clipped(evidence) else level / 4:.2g}")
    message = "The PMT is saturated: it no longer follows the power. Lower its gain or the power"
    if not can_lower:
        return Finding("saturation", PROBLEM, f"{message}.", level)
    message += f", and set max_signal={safe:g}."
    return Finding("saturation", PROBLEM, message, level, {"max_signal": safe})


def _headroom(evidence: Evidence, can_lower: bool, seen_linear: bool) -> Finding:
    pmt, level = evidence.pmt, evidence.light("steady").mean()
    if not pmt.saturation:
        if not seen_linear:
            message = "Telling needs the PMT's saturation, or a laser and little noise."
            return Finding("saturation", UNKNOWN, message)
        message = "The PMT is linear at this signal. Give it its saturation to guard the run."
        return Finding("saturation", OK, message)
    room = pmt.full_scale
    message = f"The PMT saturates at {room / level:.3g} times this signal"
    if room >= 2 * _EXPECTED_GAIN * level:
        return Finding("saturation", OK, f"{message}.", room / level)
    settings = {"max_signal": float(f"{0.8 * room:.2g}")} if can_lower else {}
    advice = f"Set max_signal={settings['max_signal']:g}" if settings else "Lower its gain"
    message += f", which a correction may reach. {advice}."
    return Finding("saturation", PROBLEM, message, room / level, settings)


def _order(evidence: Evidence, order: float, error: float) -> Finding:
    if error > _VAGUE:
        needs = "less noise" if evidence.has("power") else "a laser that can be lowered"
        return Finding("nonlinearity", UNKNOWN, f"The order of the excitation needs {needs}.")
    message = f"The signal follows the power to the order {order:.2f} +/- {error:.2f}."
    if abs(order - evidence.nonlinearity) <= max(0.25, _SIGNIFICANT * error):
        return Finding("nonlinearity", OK, message, order)
    assert evidence.monitor is not None
    if evidence.monitor.field == LASER_POWER:
        message += " Without a photodiode, that may be the attenuator's curve."
    message += f" Set nonlinearity={order:.1f}."
    return Finding("nonlinearity", PROBLEM, message, order, {"nonlinearity": round(order, 1)})


def _modulation_depths(evidence: Evidence) -> Floats:
    """The signal's complex swing over its mean, for each test mode and each repeat."""
    signal = evidence.signal("modes")
    swings = signal.reshape(len(signal), -1, NUM_STEPS) @ np.exp(1j * step_phases(NUM_STEPS))
    depths: Floats = swings * 2 / NUM_STEPS / max(signal.mean(), 1e-300)
    return depths


def _modulation(evidence: Evidence) -> Finding:
    depths = _modulation_depths(evidence)
    noise = float(np.mean(np.abs(_error(depths)) ** 2))
    total = float(np.mean(np.abs(depths.mean(axis=1)) ** 2))
    depth = math.sqrt(max(total - noise, 0))
    if total > 3 * noise and depth > 0.02:
        return Finding("modulation", OK, f"Test modes swing the signal by {depth:.0%}.", depth)
    if noise > 0.05**2:
        message = "The test modes' effect is lost in the noise."
        if _count_photons(evidence).shot_noise and _flicker(evidence) < FLICKER:
            message += " Lengthen the dwell."
    else:
        message = (
            f"Test modes swing the signal by only {depth:.1%}. Either the focus is perfect, or "
            "the SLM does not shape the light: check its cable and the polarisation."
        )
    return Finding("modulation", PROBLEM, message, depth)


def _stability(evidence: Evidence) -> tuple[Finding, Finding]:
    """The findings on drift and on bleaching, from the steady reads between the other tests."""
    signal, dose = evidence.signal("steady"), evidence.dose_before("steady")
    mean = np.maximum(signal.mean(axis=1), 1e-3 * abs(signal.mean()))
    noise = float(np.mean((_error(signal) / mean) ** 2))
    level, spent = np.log(mean), np.diff(dose)
    rate = (level[0] - level[-1]) / spent.sum()
    # Bleaching takes its share at every step. What is left of the steps, less noise, is drift.
    unexplained = float(np.sum((np.diff(level) + rate * spent) ** 2)) / (len(spent) - 1)
    wander = math.sqrt(max(unexplained - 2 * noise, 0) * len(spent))
    drifts = unexplained > 8 * noise and wander > 0.05
    power = evidence.power("steady")
    swing = float(np.ptp(power.mean(axis=1)))

    if drifts or -rate * spent.sum() > max(0.05, _SIGNIFICANT * math.sqrt(2 * noise)):
        change = float(np.ptp(mean) / mean.mean())
        message = (
            f"The signal wandered by {change:.0%} during this check: the sample moves, changes or "
            'pulses. Use strategy="auto" against a pulse. Otherwise shorten the run and use '
            "track_correction."
        )
        drift = Finding("drift", PROBLEM, message, change)
    elif (flicker := min(_flicker(evidence), _scatter(evidence.light("steady")))) > FLICKER:
        message = (
            f"The signal swings by {flicker:.0%} within a few reads, beyond its shot noise, as "
            'with a heartbeat. More light will not help, but strategy="auto" and faster reads will.'
        )
        drift = Finding("drift", PROBLEM, message, flicker)
    elif swing > max(0.1, 2 * _SIGNIFICANT * float(_error(power).mean())):
        message = (
            f"The laser's power wandered by {swing:.0%}. Let it warm up, and pass the photodiode "
            "to cdash."
        )
        drift = Finding("drift", PROBLEM, message, swing)
    else:
        drift = Finding("drift", OK, "No drift stands out from the noise.", wander)

    loss, detectable = -math.expm1(-1000 * max(rate, 0)), _SIGNIFICANT * math.sqrt(2 * noise)
    if rate * spent.sum() > max(0.02, detectable, 2.5 * wander):
        dose_cap = float(f"{0.3 / rate:.2g}")
        message = (
            f"The signal fades by {loss:.0%} in 1000 reads, and faster in a focus. Lower the "
            f"power, and set max_signal or max_dose: a quarter is gone at a dose of {dose_cap:g}."
        )
        return drift, Finding("bleaching", PROBLEM, message, loss)
    if drifts:
        return drift, Finding("bleaching", UNKNOWN, "The drift hides any bleaching.")
    bound = -math.expm1(-1000 * max(0.02, detectable) / spent.sum())
    message = f"No bleaching shows; it would from {bound:.0%} in 1000 reads."
    return drift, Finding("bleaching", OK if bound < 0.5 else UNKNOWN, message, loss)


def _settling(evidence: Evidence) -> Finding:
    at_once, later, rewritten = map(evidence.signal, ("at once", "later", "rewritten"))
    contrast = float(rewritten.mean(axis=1).std())
    noise = math.sqrt(np.mean(_error(later) ** 2 + _error(rewritten) ** 2))
    if contrast <= max(2 * noise, 0.01 * rewritten.mean()):
        return Finding("settling", UNKNOWN, "The frames differ too little to tell.")
    for first, second, fault in (
        (later, rewritten, "shows a frame only once it is written again"),
        (at_once, later, "is still settling when it is read"),
    ):
        error = float(np.sqrt(np.mean((first - second).mean(axis=1) ** 2)))
        if error > max(0.1 * contrast, 2.5 * noise):
            remedy = 'Calibrate with steps=["timing"]'
            if evidence.is_gated and first is at_once:
                remedy = "Lengthen its gate_delay, and shorten the dwell to fit the frame"
            message = f"The SLM {fault}. {remedy}."
            return Finding("settling", PROBLEM, message, error / contrast)
    return Finding("settling", OK, "The SLM has settled when it is read.", error / contrast)
