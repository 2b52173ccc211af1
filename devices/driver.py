"""Calls into a lab's driver functions: off the RunEngine's thread, in order, and timed."""

import logging
import queue
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

logger = logging.getLogger(__name__)

# The longest that a caller waits for a driver's thread to get going, in seconds.
HANDOVER = 1e-3
_WATCH_PERIOD = 0.05
# A sleep runs about this much too long, so the last stretch of a wait is spent awake.
_OVERSLEEP = 1e-4


class DeviceError(RuntimeError):
    """A driver function raised. The message names the device."""


class DeviceTimeout(DeviceError, TimeoutError):
    """A driver function did not return in time."""


def failure_of(name: str, cause: BaseException) -> DeviceError:
    error = DeviceError(f"{name} failed: {type(cause).__name__}: {cause}")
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


class DriverThread:
    """One thread for all calls of one device, since vendor libraries often need that.

    A call that overruns its timeout fails, and a new thread takes over, so that the device can
    still be made safe. Should the overdue call return after all, it may have undone a later one:
    with `repeat_last`, the latest call is then made again.
    """

    def __init__(self, name: str, *, repeat_last: bool = False) -> None:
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

    def _start(self) -> "queue.SimpleQueue[CallStatus | None]":
        inbox: queue.SimpleQueue[CallStatus | None] = queue.SimpleQueue()
        # A weak reference lets the thread end when the device is dropped.
        owner = weakref.ref(self)
        weakref.finalize(self, inbox.put, None)
        threading.Thread(target=_work, args=(owner, inbox), name=self.name, daemon=True).start()
        return inbox

    def _run(self, status: CallStatus) -> None:
        status.deadline = time.monotonic() + status.timeout
        error = None
        try:
            status.action()
        except BaseException as cause:
            error = failure_of(self.name, cause)
        with self._lock:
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
            if self._inbox and self._pending and time.monotonic() > self._pending[0].deadline:
                overdue = self._pending.popleft()
                while not self._inbox.empty():
                    self._inbox.get()
                self._inbox.put(None)
                self._inbox = self._start()
                for waiting in self._pending:
                    self._inbox.put(waiting)
            if self._pending:
                _watchdog.watch(self)
        if overdue:
            late = f"{self.name} did not answer within {overdue.timeout:g} s"
            overdue.finish(DeviceTimeout(late))


def _work(owner: "weakref.ref[DriverThread]", inbox: queue.SimpleQueue[CallStatus | None]) -> None:
    while (status := inbox.get()) and (driver := owner()):
        driver._run(status)
        del status, driver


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


def sleep_until(moment: float) -> None:
    """Return no earlier than `moment` on the `time.perf_counter` clock."""
    while (remaining := moment - time.perf_counter()) > 0:
        if remaining > _OVERSLEEP:
            time.sleep(remaining - _OVERSLEEP)


def require_function(name: str, value: object) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {value!r}")
