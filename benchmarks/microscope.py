"""The figures and pictures of docs/calibration.md and docs/microscope.md, from the simulator.

Ground truth only ever scores a result. No plan sees it.
"""

import json
import time
from pathlib import Path

import numpy as np
from bluesky import RunEngine
from bluesky.utils import DuringTask

from cdash_plans import (
    CorrectionError,
    calibrate,
    cdash,
    check_microscope,
    track_correction,
)
from cdash_plans.storage.record import RunRecord
from cdash_plans.views.plots import plot
from sim_devices import (
    AttenuatorDefects,
    DetectorDefects,
    PanelDefects,
    Pupil,
    Sample,
    SimulatedMicroscope,
)

SMALL = {"shape": (200, 240), "pattern_size": 160, "grating_period": 8}
PUPIL = Pupil(center=(84, 144), size=144)
DETECTORS = DetectorDefects(pmt_dark=50, photodiode_dark=0.1, photodiode_noise=0.01)
ATTENUATOR = AttenuatorDefects(bend=0.7, leakage=0.002)
PANELS = {
    "stroke 0.6": {"stroke": 0.6, "gamma": 1.2},
    "stroke 0.8": {"stroke": 0.8, "gamma": 0.8},
    "stroke 1.3": {"stroke": 1.3, "gamma": 1.4},
    "stroke 2.2": {"stroke": 2.2, "gamma": 1.2},
    "stroke 1.3, crosstalk": {"stroke": 1.3, "gamma": 1.4, "crosstalk": 0.5, "unmodulated": 0.05},
}
FAULTS = {
    "none": ({}, None),
    "10 photons": ({"photons": 10}, "photons"),
    "three-photon": ({"nonlinearity": 3}, "nonlinearity"),
    "soft saturation": ({"detectors": DetectorDefects(pmt_saturation=1000)}, "saturation"),
    "bleaching": ({"sample": Sample("bead", bleaching=0.3)}, "bleaching"),
    "decorrelation": ({"sample": Sample("bead", persistence=2000)}, "drift"),
    "frame lag": ({"panel": PanelDefects(frame_lag=1)}, "settling"),
    "slow panel": ({"panel": PanelDefects(response_time=0.01)}, "settling"),
}


class Session:
    """A simulated rig, and the records of the runs on it."""

    engine: RunEngine

    def __init__(self, seed: int, **options: object) -> None:
        self.rig = SimulatedMicroscope(seed, **{**SMALL, **options})
        self.runs: list[list] = []

    def __call__(self, plan: object, *arguments: object, **options: object) -> object:
        rig = self.rig
        devices = {"photodiode": rig.photodiode, "laser": rig.laser}
        if plan in (cdash, track_correction):
            options = {"strategy": "plain", **options}
        steps = plan(rig.pmt, rig.slm, *arguments, **devices, **options)
        return self.engine(steps, self._keep).plan_result

    def _keep(self, name: str, document: dict) -> None:
        if name == "start":
            self.runs.append([])
        self.runs[-1].append((name, document))

    @property
    def last(self) -> RunRecord:
        return RunRecord(self.runs[-1])

    @property
    def yield_(self) -> float:
        """The true signal at unit pupil power."""
        truth = self.rig.truth.get()
        return truth.signal / truth.pupil_power**2

    def corrected_yield(self) -> float:
        try:
            self(cdash, num_modes=100)
        except CorrectionError:
            return float("nan")
        return self.yield_


def calibration(seeds: range, out: Path) -> dict:
    results = {}
    aligned = {"pattern_center": PUPIL.center, "pattern_size": PUPIL.size}
    ideal = [Session(seed, **aligned).corrected_yield() for seed in seeds]
    for name, flaws in PANELS.items():
        panel, rows = PanelDefects(**flaws, frame_lag=1), []
        defects = {"pupil": PUPIL, "detectors": DETECTORS, "attenuator": ATTENUATOR}
        for seed, best in zip(seeds, ideal, strict=True):
            # Told its lag, or it could not correct at all.
            before = Session(seed, panel=panel, frame_lag=1, **defects).corrected_yield()
            session = Session(seed, panel=panel, **defects)
            rig, limit = session.rig, max(4.0, session.rig.truth.get().pupil_power)
            session(calibrate, max_settle_time=0.02, max_pupil_power=limit)
            peak, encoding = rig.truth.get().peak_pupil_power / limit, rig.slm.encoding
            table = encoding.phase_table
            error = np.interp(np.arange(256), table.grey, table.phase) - panel.phase()
            attenuator = json.loads(rig.laser.attenuator_table.get())
            true = np.array([ATTENUATOR.output(value, 50) for value in attenuator["setting"]])
            true *= 20 / ATTENUATOR.output(20, 50)
            rows.append(
                {
                    "phase rms": error.std(),
                    "centre / diameter": np.hypot(
                        *np.subtract(encoding.pattern_center, PUPIL.center)
                    )
                    / PUPIL.size,
                    "size error": abs(encoding.pattern_size / PUPIL.size - 1),
                    "attenuator / its top": np.abs(attenuator["power"] - true).max() / true.max(),
                    "peak power / limit": peak,
                    "uncalibrated / ideal": before / best,
                    "calibrated / ideal": session.corrected_yield() / best,
                }
            )
        results[name] = spread(rows)
    for index, step in ((3, "phase"), (4, "pupil")):
        plot(session.runs[index]).savefig(out / f"calibration_{step}.png", dpi=90)
    return results


def timing(seeds: range, out: Path) -> dict:
    results = {}
    for response_time in (0.002, 0.005, 0.02):
        rows = []
        for seed in seeds:
            session = Session(seed, panel=PanelDefects(response_time=response_time, frame_lag=2))
            session(calibrate, steps=["timing"])
            slm = session.rig.slm
            rows.append(
                {
                    "time constants": slm.settle_time.get() / response_time,
                    "lag": slm.frame_lag.get(),
                }
            )
        results[f"{1e3 * response_time:g} ms"] = spread(rows)
    session = Session(0, shape=(1152, 1920), pattern_size=400, grating_period=10)
    for plan in (check_microscope, calibrate):
        began = time.perf_counter()
        session(plan)
        results[f"{plan.__name__} on a full panel, s"] = round(time.perf_counter() - began, 1)
    return results


def check(seeds: range, out: Path) -> dict:
    results = {}
    for name, (options, topic) in FAULTS.items():
        found = [Session(seed, **options)(check_microscope) for seed in range(2 * len(seeds))]
        results[name] = {
            "checks": len(found),
            "found": sum(topic in checkup.problems for checkup in found),
            "also": [other for checkup in found for other in checkup.problems if other != topic],
        }
    return results


def protection(seeds: range, out: Path) -> dict:
    rows = []
    for seed in seeds:
        free, held, capped, early = (Session(seed, sample="bead") for _ in range(4))
        plain = free(cdash, num_modes=100)
        gentle = held(cdash, num_modes=100, max_signal=3000)
        first_power = capped.rig.truth.get().pupil_power
        capped(cdash, num_modes=100, max_dose=400)
        early(cdash, num_modes=100, num_iterations=10, min_gain=0.05)
        row = {
            "max_signal: yield": held.yield_ / free.yield_,
            "max_signal: correlation": abs(np.vdot(plain.spectrum(), gentle.spectrum())),
            "max_signal: dose": held.rig.truth.get().dose / free.rig.truth.get().dose,
            "max_signal: highest read": held.last.column("phase_steps", "pmt").max(),
            "without: highest read": free.last.column("phase_steps", "pmt").max(),
            "max_dose: true dose / cap": capped.rig.truth.get().dose / first_power**2 / 400,
            "min_gain: iterations of 10": early.last.column("primary", "iteration").max() + 1,
        }
        levelled = early.yield_
        early(cdash, num_modes=100, num_iterations=10)
        row["min_gain: yield"] = levelled / early.yield_
        for label, cap in (("without", None), ("with", 3000)):
            session = Session(seed, sample=Sample("bead", bleaching=0.003))
            session(cdash, num_modes=100, max_signal=cap)
            row[f"bleached {label} max_signal"] = session.rig.truth.get().bleached
        for label, start in (("cold", None), ("warm", plain)):
            moved = Session(seed)
            moved.rig.galvo_x.set(5).wait()
            moved(cdash, num_modes=100, num_iterations=1, start=start)
            row[label] = moved.yield_
        row["start: warm / cold"] = row.pop("warm") / row.pop("cold")
        rows.append(row)
    return spread(rows)


def tracking(seeds: range, out: Path) -> dict:
    results = {}
    for persistence in (5_000, 20_000):
        rows = []
        for seed in reversed(seeds):
            sample = Sample("bead", persistence=persistence)
            tracked, left = Session(seed, sample=sample), Session(seed, sample=sample)
            start, _ = tracked(cdash, num_modes=60), left(cdash, num_modes=60)
            first = tracked.yield_
            tracked(track_correction, start, interval=0, max_dose=persistence / 4, duration=600)
            left.rig.wait(persistence / 4)
            checks = tracked.last.column("checks", "signal")
            rows.append(
                {
                    "left alone": left.yield_ / first,
                    "tracked": tracked.yield_ / first,
                    "tracked, mean of checks": checks.mean() / checks[0],
                    "passes": tracked.last.column("checks", "refreshed").sum(),
                }
            )
        results[f"persistence {persistence}"] = spread(rows)
    plot(tracked.last).savefig(out / "tracking.png", dpi=90)
    return results


def spread(rows: list[dict]) -> dict:
    """The lowest, mean and highest of each figure."""
    return {
        key: [round(float(f([row[key] for row in rows])), 3) for f in (np.min, np.mean, np.max)]
        for key in rows[0]
    }


def main(out: Path, quick: bool) -> None:
    Session.engine = RunEngine(
        call_returns_result=True, context_managers=[], during_task=DuringTask()
    )
    results = {}
    for study in (calibration, timing, check, protection, tracking):
        results[study.__name__] = study(range(2 if quick else 5), out)
        for name, figures in results[study.__name__].items():
            print(f"{study.__name__}, {name}: {figures}", flush=True)
    (out / "microscope.json").write_text(json.dumps(results, indent=2), encoding="utf-8")
