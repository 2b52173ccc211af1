"""Whether hundreds of random pauses and suspensions change a correction. The tests take a few."""

import asyncio
import contextlib
import io
import itertools
import logging
import random
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from bluesky import Msg, RunEngine
from bluesky.run_engine import TransitionError
from bluesky.utils import MsgGenerator, RunEngineInterrupted

from cdash_plans import cdash, replay
from cdash_plans.engine import allow_late_statuses
from sim_devices import SimulatedMicroscope

_SMALL = {"shape": (120, 144), "pattern_size": 96, "grating_period": 8}
_STILL = {"shot_noise": False, "drift": 0}
_CASES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "series": ({}, {}),
    "series, looking ahead": ({}, {"lookahead": 2}),
    "series, no shutter": ({"shutter": False}, {}),
    "stepwise": ({}, {"acquisition": "stepwise"}),
}


def run_interrupted(
    RE: RunEngine, plan: MsgGenerator[Any], seed: int, gap: float = 0.01
) -> tuple[Any, int]:
    """Return the plan's result and how often it was interrupted, on average every `gap` seconds.

    Requests come from another thread at random times, so they land inside messages too.
    """
    rng = random.Random(seed)
    finished = threading.Event()
    suspended = threading.Event()
    count = 0

    async def brief_wait() -> None:
        await asyncio.sleep(0.002)

    def on_message(message: Msg) -> None:
        nonlocal count
        if message.command == "_resume_from_suspender":
            count += 1
            suspended.clear()

    def interrupt() -> None:
        while not finished.wait(rng.expovariate(1 / gap)):
            if RE.state != "running" or suspended.is_set():
                continue
            if rng.random() < 0.5:
                with contextlib.suppress(TransitionError):
                    RE.request_pause()
            else:
                suspended.set()
                RE.request_suspend(brief_wait)

    def until_the_end() -> MsgGenerator[Any]:
        result = yield from plan
        # Bluesky itself cannot take an interruption while it winds a plan up.
        finished.set()
        while interrupter.is_alive() or suspended.is_set():
            yield Msg("sleep", None, 0.002)
        return result

    interrupter = threading.Thread(target=interrupt)
    RE.msg_hook = on_message
    interrupter.start()
    step = partial(RE, until_the_end())
    try:
        while True:
            try:
                return step().plan_result, count
            except RunEngineInterrupted:
                if RE.state != "paused":
                    raise
                count += 1
                time.sleep(0.001)
                step = RE.resume
    finally:
        finished.set()
        interrupter.join()
        RE.msg_hook = None


def _plan(rig_options: dict[str, Any], options: dict[str, Any]) -> MsgGenerator[Any]:
    rig = SimulatedMicroscope(**_SMALL, **_STILL, **rig_options)
    devices = {"photodiode": rig.photodiode, "laser": rig.laser}
    return cdash(rig.pmt, rig.slm, **devices, strategy="plain", num_modes=13, **options)


def main(out: Path, quick: bool) -> None:
    logging.getLogger("cdash_plans").setLevel(logging.ERROR)
    engine = RunEngine(call_returns_result=True, context_managers=[])
    allow_late_statuses(engine)
    documents: list[tuple[str, Any]] = []
    engine.subscribe(lambda *pair: documents.append(pair))
    for name, case in _CASES.items():
        expected = engine(_plan(*case)).plan_result.weights
        total = 0
        worst = 0.0
        for seed in itertools.count():
            documents.clear()
            with contextlib.redirect_stdout(io.StringIO()):
                found, count = run_interrupted(engine, _plan(*case), seed, gap=0.03)
            for weights in (found.weights, replay(documents).weights):
                worst = max(worst, np.abs(weights - expected).max() / np.abs(expected).max())
            total += count
            if total >= (10 if quick else 150):
                break
        print(f"{name}: {total} interruptions changed a weight by {worst:.1g} at most", flush=True)
