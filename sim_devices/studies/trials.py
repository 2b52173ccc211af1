"""The two ways to run a trial: the optimiser on its own, and the plan in a RunEngine."""

import logging

import numpy as np

from cdash_plans.algorithm import Measurement, Optimiser, Wavefront, optimise

from .study import Result, Scale, Study, Trial

# Enhancements rest on the first and the last score, so a changing medium is averaged longer there.
_END_SNAPSHOTS = 200


def run_directly(study: Study, trial: Trial, scale: Scale) -> Result:
    bench = study.bench(trial, scale)
    corrections = {0: Wavefront.uniform()}
    fit_errors = []

    def record(optimiser: Optimiser, measurement: Measurement) -> None:
        fit_errors.append(measurement.fit.relative_fit_error)
        if (optimiser.num_done + 1) % study.score_every == 0:
            corrections[optimiser.num_done] = optimiser.correction

    settings = study.settings(trial, scale, bench)
    final = optimise(bench.read, settings, record)
    corrections[len(fit_errors)] = final
    # Scored only now, since scoring lets a changing medium move on.
    signals = [
        bench.score(correction, _END_SNAPSHOTS if done in (0, len(fit_errors)) else 4)
        for done, correction in corrections.items()
    ]
    seen = study.observe(trial, bench, final)
    return Result(final, np.array(list(corrections)), np.array(signals), np.array(fit_errors), seen)


def run_in_engine(study: Study, trial: Trial, scale: Scale) -> Wavefront:
    from bluesky import RunEngine

    from cdash_plans import cdash, dash

    rig = study.microscope(trial, scale)
    plan = cdash if trial.method == "cdash" else dash
    engine = RunEngine(call_returns_result=True, context_managers=[])
    # A study scores the weights on its bench, so the run's own verdict would only confuse.
    verdicts = logging.getLogger("cdash_plans.correction")
    level = verdicts.level
    verdicts.setLevel(logging.ERROR)
    try:
        result = engine(plan(rig.pmt, rig.slm, strategy="plain", **study.options(trial, scale)))
    finally:
        verdicts.setLevel(level)
    correction: Wavefront = result.plan_result  # type: ignore[union-attr]
    return correction


def overlap(first: Wavefront, second: Wavefront) -> float:
    """1 for two wavefronts of the same modes that differ only by a factor."""
    return float(abs(np.vdot(first.spectrum(), second.spectrum())) ** 2)
