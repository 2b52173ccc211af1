"""Keeps calibration frames off the SLM during a pause, in which a user may raise the power."""

import logging
from collections.abc import Callable
from typing import Protocol, TypeVar, runtime_checkable

from bluesky.utils import MsgGenerator

from ..acquisition.messages import announce
from ..acquisition.rig import MAX_LAG, Rig, describe_fault

logger = logging.getLogger(__name__)

T = TypeVar("T")

_TIMEOUT = 10.0


@runtime_checkable
class _ThreadedStatus(Protocol):
    """A status that ends without the RunEngine's event loop, unlike those of ophyd-async."""

    def wait(self, timeout: float) -> None: ...


class PausedPanel:
    """Shows the rig's resting grating from a pause until the plan goes on.

    Above `full_power`, the plan's own frame is the darker one, and stays.

    Attributes
    ----------
    frame
        What the plan wants on the SLM.
    """

    name = "paused_panel"
    parent = None

    def __init__(self, rig: Rig, full_power: float) -> None:
        self._rig = rig
        self._full_power = full_power
        self.frame: object = None
        self._in_use = False

    def around(
        self, plan: MsgGenerator[T], show: Callable[[object], MsgGenerator[None]]
    ) -> MsgGenerator[T]:
        """Run `plan`, and `show` its frame again after each pause."""
        self.frame = self._rig.resting
        self._in_use = True
        try:
            yield from announce(self)
            return (yield from self._rig.interruptions.followed_by(lambda: show(self.frame), plan))
        finally:
            self._in_use = False

    def pause(self) -> None:
        """Show the resting grating. This blocks, or a second pause would cancel a suspension."""
        rig = self._rig
        laser = self._rig.laser
        if not (self._in_use and laser and max(laser.power, laser.reached) <= self._full_power):
            return
        # The RunEngine goes in no order, and the shutter must not wait for a slow panel.
        laser.pause()
        try:
            for _ in range(1 + MAX_LAG):
                if not isinstance(status := rig.slm.set(rig.resting), _ThreadedStatus):
                    break
                status.wait(_TIMEOUT)
        except Exception as error:  # It would end the plan without its clean-up.
            logger.error("The SLM may still pass all the light: %s", describe_fault(error))

    def resume(self) -> None:
        pass
