"""The acquisition for kilohertz rates: the SLM's thread runs the plan's closed loop too."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from bluesky import Msg
from bluesky.utils import MsgGenerator

from cdash_plans.acquisition.messages import Pending, move
from cdash_plans.protocols import FrameReadings

from .acquisition import LocalAcquisition, Request
from .detectors import SoftDetector
from .driver import CallStatus, current_call
from .laser import PowerSetpoint

if TYPE_CHECKING:
    from .slm import SoftSLM

T = TypeVar("T")

# The command of a message that asks for a call on the SLM's thread. No RunEngine sees it.
_CALL = "call"


class DirectAcquisition(LocalAcquisition):
    """While a plan asks for nothing but frames and readings, the SLM's thread steps it.

    So no thread has to wake another between one mode and the next. Any other message, such as a
    move of the shutter or a page of rows, goes back to the RunEngine. The plan is never in the
    middle of a step while a driver's function runs, so an abort does not have to wait for one.
    """

    page_period = 0.15

    def __init__(self, slm: "SoftSLM", detectors: Sequence[SoftDetector]) -> None:
        super().__init__(slm, detectors, direct=True)
        self._stepping = threading.RLock()
        self._has_plan = False
        self._handed_over: _Stretch | None = None
        self._moved: set[PowerSetpoint] = set()

    def acquire(
        self, targets: Sequence[object], meanwhile: MsgGenerator[None]
    ) -> MsgGenerator[Sequence[FrameReadings]]:
        if not self._has_plan:
            return (yield from self.run(self.acquire(targets, meanwhile)))
        request = self._request(targets)
        while not request.series:
            yield Msg(_CALL, self._series.show, targets[0])
            yield from self._read_one(request)
            yield from meanwhile
            rest = request.targets[len(request.series) :]
            request.series += yield Msg(_CALL, self._series.read, rest, request.ahead)
        if self._upcoming and self._upcoming[0] is targets[0]:
            self._upcoming = self._upcoming[len(request.series) :]
        return request.series

    def _read_one(self, request: Request) -> MsgGenerator[None]:
        """Unless it is the last, or no frames are known beyond the request's."""
        rest = request.targets[len(request.series) :]
        if len(rest) > 1 and request.ahead is not None:
            request.series += yield Msg(_CALL, self._series.read, rest[:1], rest[1])

    def move(self, device: Any, value: float) -> MsgGenerator[None]:
        """A soft laser's first move is a message, so that wrappers note where it began."""
        if not (self._has_plan and isinstance(device, PowerSetpoint)):
            yield from move(device, value)
        elif device in self._moved:
            # Begun in the plan's own step, so never after a `stop`.
            yield Msg(_CALL, _wait_for, device.set(value))
        else:
            self._moved.add(device)
            yield from move(device, value)

    def run(self, plan: MsgGenerator[T]) -> MsgGenerator[T]:
        """The same plan, whose calls are made on the SLM's thread."""
        stretch, self._has_plan = _Stretch(plan), True
        try:
            while True:
                try:
                    message = stretch.next()
                except StopIteration as end:
                    return end.value
                try:
                    if message.command == _CALL:
                        stretch.next = _giving(message)
                        yield from self._hand_over(stretch)
                    else:
                        stretch.next = partial(plan.send, (yield message))
                except BaseException as error:
                    self.stop()
                    stretch = _Stretch(plan, partial(plan.throw, error))
        finally:
            self._has_plan = False

    def _hand_over(self, stretch: "_Stretch") -> MsgGenerator[None]:
        pending = Pending()
        yield from pending.set(self, stretch)
        yield from pending.wait()
        if stretch.passed_checkpoint:
            stretch.passed_checkpoint = False
            yield Msg("checkpoint")

    def stop(self, *, success: bool = False) -> None:
        """Once this returns, the SLM's thread leaves the plan alone."""
        with self._stepping:
            self._handed_over = None
            super().stop()

    def set(self, stretch: "_Stretch | None") -> CallStatus:
        self._series.stopped, self._handed_over = False, stretch
        return self._slm.on_driver_thread(partial(self._work, stretch))

    def _work(self, stretch: "_Stretch | None") -> None:
        if stretch is None:
            return
        call, plan, message = current_call(), stretch.plan, stretch.next()
        while message.command == _CALL:
            result = message.obj(*message.args)
            with self._stepping:
                if self._handed_over is not stretch or call.done:
                    stretch.next = partial(plan.send, result)
                    return
                try:
                    message = plan.send(result)
                    while message.command == "checkpoint":
                        stretch.passed_checkpoint, message = True, plan.send(None)
                except BaseException as end:
                    stretch.next = partial(_raise, end)
                    return
        stretch.next = _giving(message)


class _Stretch:
    """`next` takes the `plan` to its next message, on whichever thread has the turn."""

    def __init__(self, plan: MsgGenerator[Any], first: Callable[[], Msg] | None = None) -> None:
        self.plan, self.next = plan, first or plan.__next__
        self.passed_checkpoint = False


def _wait_for(status: CallStatus) -> None:
    call = current_call()
    call.deadline = math.inf  # The other device has a timeout of its own.
    if error := status.exception():
        call.finish(error)


def _giving(message: Msg) -> Callable[[], Msg]:
    return lambda: message


def _raise(error: BaseException) -> Msg:
    raise error
