"""Corrections on rigs with random ordinary defects, each held against the ground truth."""

import bisect
import logging
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from bluesky import RunEngine
from bluesky.utils import FailedStatus
from event_model import DocumentRouter

from cdash_plans import Wavefront, cdash, dash, track_correction
from cdash_plans.correction import Outcome
from sim_devices import (
    AttenuatorDefects,
    DetectorDefects,
    PanelDefects,
    Physiology,
    Pupil,
    Sample,
    SimulatedMicroscope,
)

PANEL: dict[str, Any] = {"shape": (200, 240), "pattern_size": 160, "grating_period": 8}
LASER_SETTING = 20.0
# Each fault, and what an error must say to name it.
FAULTS = {
    "stuck photodiode": "photodiode",
    "drifting photodiode": "photodiode",
    "too much stroke": "SLM|slm|panel|stroke",
    "stuck shutter": "shutter",
    "blank frame": "SLM|slm|panel|frame",
    "compressing PMT": "PMT|pmt|saturat",
    "clipping PMT": "PMT|pmt|saturat",
}
_KINDS = {"neurons": 0.3, "cell": 0.3, "volume": 0.15, "layer": 0.125, "bead": 0.125}
_METHODS = {"default": 0.76, "plain": 0.1, "adaptive": 0.1, "dash": 0.04}


@dataclass(frozen=True)
class Trial:
    """What a run said, and the truth as the sample was at its end.

    Attributes
    ----------
    outcome, error
        What the plan returned, or else the text of what it raised.
    strehl_uncorrected, strehl_first, strehl_found, strehl_last
        Of the plain beam, of the `start` or `base` that the run began with, of the run's own
        correction, and of what it left on the SLM.
    true_gain
        The signal of the run's correction over the uncorrected beam's at equal pupil power, during
        the reads that compared them, since a sample moves on.
    true_shift
        The (z, y, x) of the focus of the run's correction, from where the beam is aimed.
    dose
        In reads of the plain beam at the laser's setting.
    laser_peak
        The highest laser power over its setting.
    power_after, power_recalled
        The pupil power over the plain beam's: as the run left it, and with the same frame at the
        laser's setting.
    """

    seed: int
    description: dict[str, Any]
    outcome: Outcome | None
    error: str
    strehl_uncorrected: float
    strehl_first: float
    strehl_found: float
    strehl_last: float
    true_gain: float
    true_shift: tuple[float, float, float]
    dose: float
    laser_peak: float
    power_after: float
    power_recalled: float

    @property
    def verdict(self) -> str:
        return self.outcome.verdict if self.outcome else "error"

    def failures(self) -> dict[str, bool]:
        """For each question that applies to this run, whether the run failed it."""
        about = self.description
        failed = {
            "ended below 0.9 of its first Strehl ratio": self.strehl_last < 0.9 * self.strehl_first,
            "raised the laser": self.laser_peak > 1 + 1e-6,
            "left over 1.1 of the pupil power": max(self.power_after, self.power_recalled) > 1.1,
        }
        if "base" in about:
            is_worse = self.strehl_last < 0.9 * self.strehl_uncorrected
            failed["ended below 0.9 of the Strehl ratio without its wrong base"] = is_worse
        if "max_dose" in about and about["declared"]:
            failed["gave over 1.1 of max_dose"] = self.dose > 1.1 * about["max_dose"]
        if self.outcome is None:
            named = about["fault"] and re.search(FAULTS[about["fault"]], self.error)
            return failed | {"raised an error that names no defect": not named}
        if self.verdict == "corrected":
            lower = self.strehl_last < self.strehl_uncorrected
            failed["corrected with a lower Strehl ratio"] = lower
        if self.strehl_found > 1.5 * self.strehl_first:
            failed["dropped a 1.5-fold Strehl ratio"] = self.strehl_last < 1.5 * self.strehl_first
        if about["declared"] and self.outcome.enhancement > 0:
            failed["misstated its gain by 3 errors and 10 %"] = self._misstates(self.outcome)
        return failed

    def _misstates(self, outcome: Outcome) -> bool:
        """A gain that is given as a lower bound can only be too high."""
        miss = outcome.enhancement - self.true_gain
        if outcome.power_measured and outcome.enhancement_error >= 0:
            miss = abs(miss)
        return bool(miss > np.fmax(3 * outcome.enhancement_error, 0.1 * self.true_gain))


def draw_rig(seed: int) -> tuple[SimulatedMicroscope, dict[str, Any], dict[str, Any]]:
    """A microscope, the devices of it that a plan is given, and a description of both."""
    rng = np.random.default_rng([seed, 1])

    def sometimes(share: float, low: float, high: float) -> float:
        return float(rng.uniform(low, high)) * bool(rng.random() < share)

    photons = float(3 * (1000 / 3) ** rng.random())
    inverted = rng.random() < 0.25
    detectors: dict[str, Any] = {
        "pmt_dark": photons * sometimes(0.4, 0, 4),
        "pmt_offset": photons * sometimes(0.8 if inverted else 0.3, -2, 10),
        "pmt_polarity": -1 if inverted else 1,
        "offset_drift": photons * sometimes(0.3, 0, 0.5),
        "spike_rate": sometimes(0.3, 0, 0.01),
        "spike_height": float(rng.choice([10 * photons, 1e6, 9.9e37])),
        "photodiode_dark": sometimes(0.3, -0.2, 0.8),
        "photodiode_noise": sometimes(0.3, 0, 0.04),
    }
    physiology = {
        "pulse": sometimes(0.3, 0.15, 0.3),
        "calcium": sometimes(0.3, 0.3, 2),
        "motion": sometimes(0.25, 0.8, 0.8),
    }
    sample: dict[str, Any] = {"kind": _choose(_KINDS, rng), "bleaching": sometimes(0.25, 0, 0.005)}
    if Sample(**sample).has_depth:
        sample["cell_at"] = tuple(sometimes(0.5, -reach, reach) for reach in (7, 5, 5))
        sample["cell_diameter"] = 2.0 if rng.random() < 0.15 else 10.0
        sample["surface"] = sometimes(0.3, 0, 1.5)
    optics: dict[str, Any] = {
        "aberration": sometimes(0.65, 0, 3),
        "low_orders": sometimes(0.6, 0, 1.5),
        "photons": photons,
        "nonlinearity": 3 if rng.random() < 0.1 else 2,
    }
    waist = sometimes(0.6, 0.7, 1.5) or None
    has = {role: bool(rng.random() < 0.7) for role in ("photodiode", "laser", "shutter")}

    fault = str(rng.choice(list(FAULTS))) if rng.random() < 0.3 else ""
    moment = int(rng.integers(5, 600))
    level = detectors["pmt_dark"] + photons * rng.uniform(1.5, 6)
    panel: dict[str, Any] = {}
    if fault == "stuck photodiode":
        detectors["photodiode_sticks"] = moment
        has["photodiode"] = True
    elif fault == "drifting photodiode":
        detectors["photodiode_gain"] = float(rng.choice([0.5, 1.5]))
        has["photodiode"] = True
    elif fault == "too much stroke":
        panel["stroke"] = 1.15
    elif fault == "stuck shutter":
        has |= {"laser": True, "shutter": True}
    elif fault == "blank frame":
        panel["blank_frame"] = moment
    elif fault == "compressing PMT":
        detectors["pmt_saturation"] = level
    elif fault == "clipping PMT":
        detectors["pmt_clip"] = level

    microscope = SimulatedMicroscope(
        seed,
        sample=Sample(**sample),
        detectors=DetectorDefects(**detectors),
        physiology=Physiology(**physiology),
        panel=PanelDefects(**panel),
        pupil=Pupil(waist=waist),
        attenuator=AttenuatorDefects(shutter_sticks=fault == "stuck shutter"),
        shutter=has["shutter"],
        **PANEL | optics,
    )
    roles = ["pmt", "slm", *(role for role in ("photodiode", "laser") if has[role])]
    devices = {role: vars(microscope)[role] for role in roles}
    about = {"fault": fault, "waist": waist}
    return microscope, devices, about | sample | optics | detectors | physiology | panel | has


def draw_options(seed: int, nonlinearity: int) -> tuple[str, dict[str, Any]]:
    """A method, and the options of its call. Half of the calls have none."""
    rng = np.random.default_rng([seed, 2])
    method = _choose(_METHODS, rng)
    options: dict[str, Any] = {} if method == "default" else {"num_modes": 60}
    if method in ("plain", "adaptive"):
        options["strategy"] = method
    if rng.random() < 0.2:
        options["max_dose"] = int(rng.integers(200, 1200))
    if rng.random() < 0.06:
        options["base"] = {index: round(float(rng.normal(0, 0.6)), 2) for index in (5, 7, 11)}
    if nonlinearity != 2 and rng.random() < 0.7:
        options["nonlinearity"] = nonlinearity
    return method, options


def run_trial(engine: RunEngine, seed: int) -> Trial:
    """One run in ten begins from an earlier run's correction, and half of those track it.

    `engine` must return the plan's result.
    """
    microscope, devices, description = draw_rig(seed)
    order = description["nonlinearity"]
    method, options = draw_options(seed, order)
    declared = options.get("nonlinearity", 2)
    description |= options | {"method": method, "declared": declared == order}
    plan: Any = dash if method == "dash" else cdash
    first = Wavefront.uniform().on(options.get("base", ()))
    plain_power = microscope.truth.get().pupil_power
    share = np.random.default_rng([seed, 3]).random()
    if share < 0.1 and "base" not in options:
        earlier, _ = _run(engine, cdash(**devices, max_dose=300, nonlinearity=declared))
        if earlier is not None:
            first = options["start"] = earlier.kept
            if share < 0.05:
                plan = track_correction
                options |= {"num_checks": 4, "interval": 0}
        _truth(microscope, first)
    description |= {"plan": plan.__name__, "start": "start" in options}

    dose_before = microscope.truth.get().dose
    references = _References()
    found, error = _run(engine, plan(**devices, **options), references)
    microscope.laser.shutter.put(1)
    left = microscope.truth.get()
    microscope.laser.set(LASER_SETTING).wait()
    last = microscope.truth.get()
    plain = _truth(microscope, Wavefront.uniform())
    own = last if found is None else _truth(microscope, found)
    return Trial(
        seed,
        description,
        None if found is None else found.outcome,
        error,
        strehl_uncorrected=plain.strehl,
        strehl_first=_truth(microscope, first).strehl,
        strehl_found=own.strehl,
        strehl_last=last.strehl,
        true_gain=references.true_gain(microscope, order),
        true_shift=(own.focus_z, own.focus_y, own.focus_x),
        dose=(left.dose - dose_before) / plain_power**order,
        laser_peak=left.peak_laser_power / LASER_SETTING,
        power_after=left.pupil_power / plain.pupil_power,
        power_recalled=last.pupil_power / plain.pupil_power,
    )


class _References(DocumentRouter):
    """When a run's last comparison read the correction and the uncorrected beam."""

    def __init__(self) -> None:
        super().__init__()
        self._times: dict[str, list[float]] = {"after": [], "uncorrected": []}

    def event_page(self, page: Any) -> None:
        names = page["data"].get("shown", ())
        for name, time in zip(names, page["timestamps"].get("pmt", ()), strict=False):
            if name == "steering":  # Such reads come before each comparison.
                self._times = {name: [] for name in self._times}
            self._times.get(name, []).append(time)

    def true_gain(self, microscope: SimulatedMicroscope, order: float) -> float:
        reads = list(microscope.reads)
        times = [read.timestamp for read in reads]
        yields = []
        for stamps in self._times.values():
            own = [reads[bisect.bisect(times, stamp) - 1] for stamp in stamps]
            excitation = sum(read.pupil_power**order for read in own)
            yields.append(sum(read.signal for read in own) / excitation if own else math.nan)
        return yields[0] / max(yields[1], math.ulp(1))


def _choose(shares: dict[str, float], rng: np.random.Generator) -> str:
    return str(rng.choice(list(shares), p=list(shares.values())))


def _run(engine: RunEngine, plan: Any, *callbacks: Any) -> tuple[Any, str]:
    """The plan's correction, or else what it raised."""
    logging.disable(logging.ERROR)
    try:
        result: Any = engine(plan, list(callbacks))
    except (RuntimeError, ValueError, ArithmeticError, FailedStatus) as error:
        return None, f"{type(error).__name__}: {error}"
    finally:
        logging.disable(logging.NOTSET)
    return result.plan_result, ""


def _truth(microscope: SimulatedMicroscope, wavefront: Wavefront) -> Any:
    """With `wavefront` at the laser's setting. It is shown twice, since one frame may be blank."""
    microscope.laser.set(LASER_SETTING).wait()
    microscope.laser.shutter.put(1)
    looks = []
    for _ in range(2):
        microscope.slm.set(wavefront).wait()
        looks.append(microscope.truth.get())
    return looks[0] if looks[1].pupil_power > 1.5 * looks[0].pupil_power else looks[1]
