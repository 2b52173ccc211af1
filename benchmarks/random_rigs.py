"""Corrections on rigs with random ordinary defects, each held against the ground truth."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from bluesky import RunEngine

from cdash_plans import CorrectionError, Wavefront, cdash, dash, load_correction, track_correction
from cdash_plans.algorithm import STRATEGIES
from cdash_plans.correction import Outcome
from sim_devices import DetectorDefects, Physiology, Sample, SimulatedMicroscope

_PANEL: dict[str, Any] = {"shape": (120, 144), "pattern_size": 96, "grating_period": 8}


@dataclass(frozen=True)
class Trial:
    """What a run said, and the true signals at equal pupil power as the sample was at its end.

    Attributes
    ----------
    true_gain
        Of the run's correction over the uncorrected beam.
    gain_over_beginning, ended_at
        Of that correction, and of what was left on the SLM, over what the run began with.
    """

    seed: int
    description: dict[str, Any]
    outcome: Outcome
    true_gain: float
    gain_over_beginning: float
    ended_at: float

    @property
    def false_claim(self) -> bool:
        return self.outcome.verdict == "corrected" and self.true_gain < 1

    @property
    def figure_is_right(self) -> bool:
        """Within three stated errors or 10 %. Stating no figure is not."""
        miss = abs(self.outcome.enhancement - self.true_gain)
        return miss <= 3 * self.outcome.enhancement_error or miss <= 0.1 * self.true_gain


def draw_rig(seed: int, **more: Any) -> tuple[SimulatedMicroscope, dict[str, Any], dict[str, Any]]:
    """A microscope, the devices of it that a plan is given, and a description of both."""
    rng = np.random.default_rng([seed, 1])

    def sometimes(share: float, low: float, high: float) -> float:
        return float(rng.uniform(low, high)) * bool(rng.random() < share)

    photons = float(3 * (1000 / 3) ** rng.random())
    inverted = rng.random() < 0.25
    detectors = {
        "pmt_dark": photons * sometimes(0.4, 0, 4),
        "pmt_offset": photons * sometimes(0.8 if inverted else 0.3, -2, 10),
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
    sample = Sample(str(rng.choice(["layer", "bead"])), bleaching=sometimes(0.25, 0, 0.005))
    optics = {"aberration": float(rng.uniform(0, 3)), "photons": photons}
    has = {role: bool(rng.random() < 0.6) for role in ("photodiode", "laser", "shutter")}
    microscope = SimulatedMicroscope(
        seed,
        sample=sample,
        detectors=DetectorDefects(**detectors, pmt_polarity=-1 if inverted else 1),
        physiology=Physiology(**physiology),
        shutter=has["shutter"],
        **_PANEL | optics | more,
    )
    roles = ["pmt", "slm", *(role for role in ("photodiode", "laser") if has[role])]
    about = {"sample": sample.kind, "bleaching": sample.bleaching, "inverted": bool(inverted)}
    devices = {role: vars(microscope)[role] for role in roles}
    return microscope, devices, optics | about | detectors | physiology | has


def run_trial(engine: RunEngine, seed: int, num_modes: int = 40) -> Trial:
    """One run in five begins from an earlier run's correction, and half of those track it."""
    microscope, devices, description = draw_rig(seed)
    rng = np.random.default_rng([seed, 2])
    method = str(rng.choice(["dash", *STRATEGIES]))
    plan: Any = dash if method == "dash" else cdash
    options = {"num_modes": num_modes, **({} if method == "dash" else {"strategy": method})}
    beginning = Wavefront.uniform()
    if (share := rng.random()) < 0.2:
        beginning = _run(engine, cdash(**devices, num_modes=num_modes, num_iterations=1))
        microscope.laser.shutter.put(1)
        options["start"] = beginning
        if share < 0.1:
            plan, options = track_correction, options | {"num_checks": 4, "interval": 0}
    found = _run(engine, plan(**devices, **options))
    assert found.outcome is not None
    microscope.laser.shutter.put(1)
    ended = _yield(microscope)
    new, uncorrected, began = (
        _yield(microscope, each) for each in (found, Wavefront.uniform(), beginning)
    )
    description |= {"plan": plan.__name__, "method": method, "start": "start" in options}
    return Trial(seed, description, found.outcome, new / uncorrected, new / began, ended / began)


def _run(engine: RunEngine, plan: Any) -> Any:
    documents: list[Any] = []
    logging.disable(logging.ERROR)
    try:
        engine(plan, lambda *pair: documents.append(pair))
    except CorrectionError:
        pass  # What it left on the SLM is judged like any other.
    finally:
        logging.disable(logging.NOTSET)
    return load_correction(documents)


def _yield(microscope: SimulatedMicroscope, wavefront: Wavefront | None = None) -> float:
    if wavefront is not None:
        microscope.slm.set(wavefront).wait()
    truth = microscope.truth.get()
    return max(float(truth.signal / truth.pupil_power**2), math.ulp(1))
