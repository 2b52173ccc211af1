"""Calls into a lab's driver functions: off the RunEngine's thread, in order, and timed."""

import logging
import queue
import re
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

logger = logging.getLogger(__name__)

# The longest that a caller waits for a driver's thread to get going, in seconds.
HANDOVER = 1e-3
_WATCH_PERIOD = 0.05
# A sleep runs about this much too long, so the last stretch of a wait is spent awake.
OVERSLEEP = 1e-4
# Seconds that a driver may take to open, and that Python waits for it to close as it exits.
OPENING_TIME = 60.0
_CLOSING_TIME = 5.0
# How Tk, Qt, OpenGL and COM complain of a call from another thread.
_WRONG_THREAD = re.compile(
    r"(main|different|another|wrong|other) (thread|apartment)|CoInitialize"
    r"|no (valid|current) context",
    re.IGNORECASE,
)


class DeviceError(RuntimeError):
    """A driver function raised. The message names the device."""


class DeviceTimeout(DeviceError, TimeoutError):
    """A driver function did not return in time."""


def failure_of(name: str, cause: BaseException) -> DeviceError:
    text = f"{name} failed: {type(cause).__name__}: {cause}"
    if _WRONG_THREAD.search(str(cause)) and not isinstance(cause, DeviceError):
        text += (
            ". A device calls its driver on a thread of its own: open the driver there too, "
            "with the device's open_driver and close_driver"
        )
    error = DeviceError(text)
    error.__cause__ = cause
    return error


class CallStatus:
    """The Bluesky status of one call. Unlike ophyd's own, it costs no thread."""

    def __init__(self, name: str, action: Callable[[], object], timeout: float) -> None:
        self.name = name
        self.action = action
        self.timeout = timeout
        self.deadline = float("inf")
        self.done = False
        self._error: BaseException | None = None
        self._callbacks: list[Callable[[Any], None]] = []
        self._lock = threading.Lock()

    def __repr__(self) -> str:
        # The RunEngine makes this text the reason of a failed run.
        return str(self._error or f"<{self.name}: {'done' if self.done else 'busy'}>")

    @property
    def success(self) -> bool:
        return self.done and self._error is None

    def extend(self, name: str, timeout: float) -> None:
        """A long call goes on to a part that is device `name`'s, and has a timeout of its own."""
        self.name, self.timeout, self.deadline = name, timeout, time.monotonic() + timeout

    def add_callback(self, callback: Callable[[Any], None]) -> None:
        with self._lock:
            if not self.done:
                self._callbacks.append(callback)
                return
        callback(self)

    def exception(self, timeout: float | None = None) -> BaseException | None:
        if not self.done:
            finished = threading.Event()
            self.add_callback(lambda _: finished.set())
            if not finished.wait(timeout):
                raise TimeoutError(f"{self.name} is still busy")
        return self._error

    def wait(self, timeout: float | None = None) -> None:
        """Block until the call has ended, and raise its error if it has one."""
        if error := self.exception(timeout):
            raise error

    def finish(self, error: BaseException | None = None) -> None:
        with self._lock:
            if self.done:
                return
            self._error, self.done = error, True
        for callback in self._callbacks:
            try:
                callback(self)
            except Exception:
                logger.exception("A status callback of %s failed", self.name)
        self._callbacks.clear()


_running = threading.local()


def current_call() -> CallStatus:
    """The call that this driver thread is making. It is `done` once it has timed out."""
    call: CallStatus = _running.call
    return call


class Binding(NamedTuple):
    """The functions that open and close a driver which works on one thread only."""

    open: Callable[[], object]
    close: Callable[[], object]


class _BoundDriver:
    """Only the driver's thread calls these."""

    def __init__(self, binding: Binding) -> None:
        self._binding = binding
        self.is_open = False

    def open(self) -> None:
        if not self.is_open:
            self._binding.open()
            self.is_open = True

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._binding.close()


class DriverThread:
    """One thread for all calls of one device, since vendor libraries often need that.

    A call that overruns its timeout fails, and a new thread takes over, so that the device can
    still be made safe. Should the overdue call return after all, it may have undone a later one:
    with `repeat_last`, the latest call is then made again.

    With a `binding`, the driver is opened before its first call, and no other thread takes over:
    calls fail in their turn until the overdue one returns.
    """

    def __init__(
        self, name: str, *, repeat_last: bool = False, binding: Binding | None = None
    ) -> None:
        self._bound = binding and _BoundDriver(binding)
        self._stuck = False
        self.name = name
        self._repeat_last = repeat_last
        self._lock = threading.RLock()
        self._pending: deque[CallStatus] = deque()
        self._last: CallStatus | None = None
        self._inbox: queue.SimpleQueue[CallStatus | None] | None = None

    def call(self, action: Callable[[], object], timeout: float) -> CallStatus:
        """Queue `action`, which may take `timeout` seconds from its start."""
        status = CallStatus(self.name, action, timeout)
        with self._lock:
            self._last = status
            self._pending.append(status)
            if self._inbox is None:
                self._inbox = self._start()
            self._inbox.put(status)
        _watchdog.watch(self)
        return status

    def close(self, timeout: float) -> None:
        """Close a bound driver, after the calls before. A later call opens it again."""
        if self._bound and self._inbox:
            status = self.call(self._bound.close, timeout)
            self._last = None
            status.wait()

    def _start(self) -> "queue.SimpleQueue[CallStatus | None]":
        inbox: queue.SimpleQueue[CallStatus | None] = queue.SimpleQueue()
        # A weak reference lets the thread end when the device is dropped.
        arguments = weakref.ref(self), inbox, self._bound
        thread = threading.Thread(target=_work, args=arguments, name=self.name, daemon=True)
        weakref.finalize(self, _end, inbox, thread if self._bound else None)
        thread.start()
        return inbox

    def _run(self, status: CallStatus) -> None:
        if status.done:  # It timed out behind a call that was stuck.
            return
        error, _running.call = None, status
        try:
            if self._bound and not self._bound.is_open and status.action != self._bound.close:
                status.deadline = time.monotonic() + max(status.timeout, OPENING_TIME)
                self._bound.open()
            status.deadline = time.monotonic() + status.timeout
            status.action()
        except BaseException as cause:
            error = failure_of(status.name, cause)
        del _running.call
        with self._lock:
            self._stuck = False
            if status not in self._pending:
                if self._repeat_last and self._last is not None and self._last is not status:
                    self.call(self._last.action, self._last.timeout)
                return
            self._pending.popleft()
        status.finish(error)

    def check(self) -> None:
        """Fail the running call if it is overdue, and have the watchdog look again if need be."""
        overdue = None
        with self._lock:
            if self._pending and time.monotonic() > self._pending[0].deadline:
                overdue = self._pending.popleft()
                if self._bound:
                    self._stuck = True
                else:
                    self._replace_thread()
            if self._pending:
                if self._stuck:
                    first = self._pending[0]
                    first.deadline = min(first.deadline, time.monotonic() + first.timeout)
                _watchdog.watch(self)
        if overdue:
            late = f"{overdue.name} did not answer within {overdue.timeout:g} s"
            overdue.finish(DeviceTimeout(late))

    def _replace_thread(self) -> None:
        assert self._inbox is not None
        while not self._inbox.empty():
            self._inbox.get()
        self._inbox.put(None)
        self._inbox = self._start()
        for waiting in self._pending:
            self._inbox.put(waiting)


def _work(
    owner: "weakref.ref[DriverThread]",
    inbox: queue.SimpleQueue[CallStatus | None],
    bound: _BoundDriver | None,
) -> None:
    while (status := inbox.get()) and (driver := owner()):
        driver._run(status)
        del status, driver
    if bound:
        bound.close()


def _end(inbox: queue.SimpleQueue[CallStatus | None], closing: threading.Thread | None) -> None:
    inbox.put(None)
    if closing and closing is not threading.current_thread():
        closing.join(_CLOSING_TIME)


class _Watchdog:
    """One thread for all drivers with a call under way. It ends when there is none."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._busy: set[DriverThread] = set()
        self._thread: threading.Thread | None = None

    def watch(self, driver: DriverThread) -> None:
        with self._lock:
            self._busy.add(driver)
            if self._thread is None:
                self._thread = threading.Thread(target=self._patrol, name="watchdog", daemon=True)
                self._thread.start()

    def _patrol(self) -> None:
        while True:
            time.sleep(_WATCH_PERIOD)
            with self._lock:
                drivers, self._busy = self._busy, set()
                if not drivers:
                    self._thread = None
                    return
            while drivers:
                drivers.pop().check()


_watchdog = _Watchdog()


def sleep_until(moment: float, awake: float = OVERSLEEP) -> None:
    """Return no earlier than `moment` on the `time.perf_counter` clock."""
    while (remaining := moment - time.perf_counter()) > 0:
        # Even the shortest sleep lets other threads have the GIL.
        if remaining > min(awake, 1.5 * OVERSLEEP):
            time.sleep(max(remaining - awake, 0))


def require_function(name: str, value: object) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {value!r}")
