"""The raw messages behind every plan here, made safe against pauses.

Two things set them apart from `bluesky.plan_stubs`. Those take a stack trace at every call, which
would cost more than a read. And they rely on rewinding, which corrupts an adaptive plan: replayed
messages measure again while the plan keeps the old values. So our plans turn rewinding off. A
pause or a suspension then cuts a `wait` or a `read` short, and these stubs make up for that.
"""

import inspect
import itertools
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any, TypeVar, cast

from bluesky import Msg
from bluesky.protocols import Checkable, Configurable
from bluesky.utils import MsgGenerator

T = TypeVar("T")

# A new group each time: after a fault, a failed status may be left behind in an old one.
_groups = map("cdash-{}".format, itertools.count())


class Interruptions:
    """Counts pauses and suspensions, of which the RunEngine tells every object that it has seen."""

    name, parent, count = "interruptions", None, 0

    def pause(self) -> None:
        self.count += 1

    resume = pause

    def watch(self) -> MsgGenerator[None]:
        return announce(self)

    def undisturbed(self, attempt: Callable[[], MsgGenerator[T]]) -> MsgGenerator[T]:
        """Repeat `attempt` until one passes without an interruption, and return its result."""
        while True:
            count = self.count
            result = yield from attempt()
            if self.count == count:
                return result

    def followed_by(
        self, action: Callable[[], MsgGenerator[None]], plan: MsgGenerator[T]
    ) -> MsgGenerator[T]:
        """Run `plan`, and after each interruption `action`, before the next move or trigger."""
        count = 0

        def catch_up(message: Msg | None) -> MsgGenerator[None]:
            nonlocal count
            while count != self.count and message and message.command in ("set", "trigger"):
                count = self.count
                yield from action()

        return interleave(plan, catch_up)


def interleave(
    plan: MsgGenerator[T],
    before: Callable[[Msg | None], MsgGenerator[None]],
    on_error: Callable[[], None] = lambda: None,
) -> MsgGenerator[T]:
    """Run `plan`, with `before` ahead of each of its messages and, given None, after the last.

    `on_error` is called before an error is thrown into the plan. Bluesky's `plan_mutator` would
    keep every message, and so every frame, in memory.
    """
    answer = None
    go_on: Callable[[Any], Msg] = plan.send
    with closing(plan):
        while True:
            try:
                message = go_on(answer)
            except StopIteration as end:
                result = end.value
                break
            try:
                yield from before(message)
                answer = yield message
                go_on = plan.send
            except Exception as error:
                on_error()
                answer = error
                go_on = plan.throw
    yield from before(None)
    return cast(T, result)


def announce(listener: Any) -> MsgGenerator[None]:
    """Have the RunEngine call the `pause` and `resume` of `listener`."""
    yield Msg("null", listener)


class Pending:
    """Moves and triggers that are under way together."""

    def __init__(self) -> None:
        self._group = next(_groups)
        self._statuses: list[Any] = []

    def set(self, device: Any, value: Any) -> MsgGenerator[Any]:
        """Returns the move's status."""
        self._statuses.append((yield Msg("set", device, value, group=self._group)))
        return self._statuses[-1]

    def prepare(self, device: Any, value: Any) -> MsgGenerator[None]:
        self._statuses.append((yield Msg("prepare", device, value, group=self._group)))

    def trigger(self, devices: Sequence[Any]) -> MsgGenerator[None]:
        for device in devices:
            self._statuses.append((yield Msg("trigger", device, group=self._group)))

    def wait(self) -> MsgGenerator[None]:
        """Until all are done, whatever interrupts."""
        if not self._statuses or (yield Msg("wait", None, group=self._group)):
            return
        while not all(status is None or status.done for status in self._statuses):
            yield Msg("sleep", None, 0.002)
        # The RunEngine hears of a failure a moment after the status is done.
        yield Msg("sleep", None, 0.002)


def move(device: Any, value: Any) -> MsgGenerator[None]:
    """Set `device` and wait for it."""
    pending = Pending()
    yield from pending.set(device, value)
    yield from pending.wait()


def wait(seconds: float) -> MsgGenerator[None]:
    """Sleep, even if a pause cuts that short."""
    end = time.perf_counter() + seconds
    while (left := end - time.perf_counter()) > 0:
        yield Msg("sleep", None, left)


def read(*devices: Any) -> MsgGenerator[Any]:
    return _answered(lambda: Msg("read", *devices))


def check(device: Any, value: Any) -> MsgGenerator[None]:
    """Let `device` refuse `value`, before anything moves."""
    if isinstance(device, Checkable):
        yield from ask(device.check_value, value)


def ask(method: Callable[..., Any], *arguments: Any) -> MsgGenerator[Any]:
    """The result of a device's method, which in ophyd-async is a coroutine."""
    if not inspect.iscoroutinefunction(method):
        return method(*arguments)
    (future,) = yield from _answered(lambda: Msg("wait_for", None, [partial(method, *arguments)]))
    return future.result()


def configuration(device: Any) -> MsgGenerator[dict[str, Any]]:
    """The configuration of `device`, with its name taken off the keys."""
    if not isinstance(device, Configurable):
        return {}
    readings = yield from ask(device.read_configuration)
    start = len(cast(Any, device).name) + 1
    return {key[start:]: reading["value"] for key, reading in readings.items()}


def _answered(message: Callable[[], Msg]) -> MsgGenerator[Any]:
    for _ in range(1000):
        if (answer := (yield message())) is not None:
            return answer
    raise RuntimeError("this plan depends on its readings, so only a RunEngine can run it")
