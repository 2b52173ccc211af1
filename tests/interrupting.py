"""Pauses a plan at one message, or runs it under seeded random pauses and suspensions."""

from benchmarks.interruptions import run_interrupted as run_interrupted


def pause_when(RE, condition):
    """Pause once, at the first message for which `condition` holds."""

    def on_message(message):
        if condition(message):
            RE.msg_hook = None
            RE.loop.create_task(RE._request_pause_coro())

    RE.msg_hook = on_message
