"""Darkening a laser where no plan can send a message: in a pause, and as the process ends.

A running plan takes the same two steps by messages, in `acquisition.laser`.
"""

import atexit
import inspect
import logging
import threading
import time
import weakref
from typing import Any

from bluesky.run_engine import call_in_bluesky_event_loop

from .protocols import HasLimits, HasSetpoint, HasShutter

logger = logging.getLogger(__name__)

# Seconds that a move may take, and for which a signal may still be busy with an earlier one.
_MOVE_TIMEOUT = 15.0
_BUSY_TIMEOUT = 1.0

_lasers: "weakref.WeakSet[Any]" = weakref.WeakSet()
# The garbage collector must not take the latest rig away, and close its SLM, under an open shutter.
_latest_rig: list[Any] = []


def shutter_of(laser: Any) -> Any:
    """The laser's shutter signal, or None."""
    return laser.shutter if isinstance(laser, HasShutter) else None


def attenuator_of(laser: Any) -> Any:
    """The movable that changes the laser's power and leaves its shutter as it is."""
    apart = shutter_of(laser) is not None and isinstance(laser, HasSetpoint)
    return laser.setpoint if apart else laser


def limits_of(laser: Any) -> tuple[float, float] | None:
    """The laser's lowest and highest power, if it has limits."""
    low, high = laser.limits if isinstance(laser, HasLimits) else (0, 0)
    return (max(float(low), 0.0), float(high)) if low < high else None


def is_asynchronous(device: Any) -> bool:
    """Whether the device works only on the RunEngine's event loop, as ophyd-async's do."""
    return inspect.iscoroutinefunction(getattr(device, "read", None))


def darken(laser: Any, *, trust_shutter: bool = True) -> bool:
    """Close the shutter or, without a working one, go to the lowest power.

    It waits for the moves, and logs a failure instead of raising it. The result says whether the
    power was lowered.
    """
    if (shutter := shutter_of(laser)) is not None:
        try:
            _move(shutter, 0)
        except Exception as error:
            logger.error("The shutter did not close, so %s is turned down: %s", laser.name, error)
        else:
            if trust_shutter:
                return False
    try:
        low, _ = limits_of(laser) or (0.0, 0.0)
        _move(attenuator_of(laser), low)
    except Exception as error:
        logger.error("%s could not be turned down, so the light may be ON: %s", laser.name, error)
    return True


def watch(laser: Any, slm: Any = None) -> None:
    """Have `darken_all` include `laser`, which lights the sample by way of `slm`."""
    _lasers.add(laser)
    if slm is not None:
        _latest_rig[:] = laser, slm


def darken_all() -> None:
    """Darken every laser that this process has driven."""
    for laser in list(_lasers):
        darken(laser)


def _move(signal: Any, value: float) -> None:
    if is_asynchronous(signal):

        async def move() -> None:
            await signal.set(value)

        call_in_bluesky_event_loop(move(), _MOVE_TIMEOUT)
        return
    status = _begin_move(signal, value)
    finished = threading.Event()
    status.add_callback(lambda _: finished.set())
    if not finished.wait(_MOVE_TIMEOUT):
        raise TimeoutError(f"{signal.name} did not answer within {_MOVE_TIMEOUT:g} s")
    if error := status.exception():
        raise error


def _begin_move(signal: Any, value: float) -> Any:
    """Set `signal`, and allow for ophyd's refusal while an earlier move is still under way."""
    deadline = time.monotonic() + _BUSY_TIMEOUT
    while True:
        try:
            return signal.set(value)
        except RuntimeError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.005)


# Exit functions run last to first. The finalizers, which close the drivers, share one that is
# registered with the first of them.
weakref.finalize(_lasers, int)
atexit.register(darken_all)
