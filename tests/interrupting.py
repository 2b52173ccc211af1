"""Pauses a plan at one message, or runs it under seeded random pauses and suspensions."""

import asyncio
import contextlib
import random
import threading
import time
from functools import partial

from bluesky import Msg
from bluesky.run_engine import TransitionError
from bluesky.utils import RunEngineInterrupted


def pause_when(RE, condition):
    """Pause once, at the first message for which `condition` holds."""

    def on_message(message):
        if condition(message):
            RE.msg_hook = None
            RE.loop.create_task(RE._request_pause_coro())

    RE.msg_hook = on_message


def run_interrupted(RE, plan, seed, gap=0.01):
    """Return the plan's result and how often it was interrupted, on average every `gap` seconds.

    Requests come from another thread at random times, so they land inside messages too.
    """
    rng = random.Random(seed)
    finished, suspended = threading.Event(), threading.Event()
    count = 0

    async def brief_wait():
        await asyncio.sleep(0.002)

    def on_message(message):
        nonlocal count
        if message.command == "_resume_from_suspender":
            count += 1
            suspended.clear()

    def interrupt():
        while not finished.wait(rng.expovariate(1 / gap)):
            if RE.state != "running" or suspended.is_set():
                continue
            if rng.random() < 0.5:
                with contextlib.suppress(TransitionError):
                    RE.request_pause()
            else:
                suspended.set()
                RE.request_suspend(brief_wait)

    def until_the_end():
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
