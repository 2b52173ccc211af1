"""Rows that wait to be emitted, so that storing them does not hold up the frames."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from bluesky import Msg
from bluesky.utils import MsgGenerator

from .messages import announce, interleave
from .streams import Stream

logger = logging.getLogger(__name__)

T = TypeVar("T")

# The seconds from one event page to the next.
PAGE_PERIOD = 0.05


class Outbox:
    """The waiting rows of one rig. Pages go out first, so a `primary` row follows its reads.

    A pause stops a plan between any two messages. The streams here are therefore monitored, which
    lets them emit their waiting rows as events without a message.

    Parameters
    ----------
    on_pause
        Makes the sample safe, before callbacks take their time over those rows.
    """

    name = "outbox"
    parent = None

    def __init__(self, on_pause: Callable[[], None]) -> None:
        self._on_pause = on_pause
        self._pages: dict[PagedStream, None] = {}
        self._events: deque[tuple[Stream, Mapping[str, Any]]] = deque()
        self._due = 0.0
        self._is_sending = False

    def add(self, stream: Stream, row: Mapping[str, Any]) -> None:
        if isinstance(stream, PagedStream):
            stream.waiting.append(stream.readings_of(row))
            self._pages[stream] = None
        else:
            self._events.append((stream, row))

    def around(self, plan: MsgGenerator[T]) -> MsgGenerator[T]:
        """Run `plan` so that no row waits through a pause or a sleep, or is overtaken."""

        def before(message: Msg | None) -> MsgGenerator[None]:
            if message is None or self._is_sending:
                return
            command = message.command
            is_long_sleep = command == "sleep" and message.args[0] >= PAGE_PERIOD
            if (
                command == "create"
                or is_long_sleep
                or (command == "checkpoint" and not self._needs_no_message())
            ):
                yield from self.send()

        yield from announce(self)
        return (yield from interleave(plan, before))

    def send_if_due(self) -> MsgGenerator[None]:
        if time.monotonic() >= self._due:
            yield from self.send()

    def send(self) -> MsgGenerator[None]:
        """Emit every waiting row once, even if a fault cuts this short and it is called again."""
        if not (self._pages or self._events):
            return
        self._due = time.monotonic() + PAGE_PERIOD
        self._is_sending = True
        try:
            for stream in self._streams():
                if isinstance(stream, QueuedStream):
                    yield from stream.open()
            for paged in list(self._pages):
                while paged.waiting:
                    yield Msg("collect", paged, return_payload=False)
            self._pages.clear()
            while self._events:
                yield from self._send_event()
        finally:
            self._is_sending = False

    def _send_event(self) -> MsgGenerator[None]:
        stream, row = self._events[0]
        if isinstance(stream, QueuedStream):
            self._events.popleft()
            stream.publish(stream.readings_of(row))
            return
        emitted = stream.num_rows
        try:
            yield from stream.emit(row)
        finally:
            if stream.num_rows > emitted:
                self._events.popleft()

    def _streams(self) -> list[Stream]:
        return [*self._pages, *dict.fromkeys(stream for stream, _ in self._events)]

    def _needs_no_message(self) -> bool:
        return all(isinstance(each, QueuedStream) and each.is_open for each in self._streams())

    def pause(self) -> None:
        """Emit the waiting rows as events. The RunEngine calls this at a pause or a suspension."""
        if not (self._streams() and self._needs_no_message()):
            return
        self._on_pause()
        rows = [(stream, readings) for stream in self._pages for readings in stream.take()]
        events: list[tuple[Any, Any]] = [(s, s.readings_of(row)) for s, row in self._events]
        self._pages.clear()
        self._events.clear()
        for stream, readings in rows + events:
            try:
                stream.publish(readings)
            except Exception:  # It would end the plan without its clean-up.
                logger.exception("A callback failed on a row of %s", stream.stream_name)

    def resume(self) -> None:
        pass


class QueuedStream(Stream):
    """A stream whose rows wait in an `outbox`, and then become ordinary events."""

    def __init__(
        self, name: str, columns: Any, *, outbox: Outbox, hinted: Sequence[str] = ()
    ) -> None:
        super().__init__(name, columns, hinted=hinted)
        self._outbox = outbox
        self._listener: Callable[[dict[str, Any]], None] | None = None

    def emit(self, row: Mapping[str, Any]) -> MsgGenerator[None]:
        self._outbox.add(self, row)
        yield from self.open()

    @property
    def is_open(self) -> bool:
        return self._listener is not None

    def open(self) -> MsgGenerator[None]:
        """Have the RunEngine monitor this stream, which emits its descriptor."""
        while not self.is_open:
            yield Msg("monitor", self, name=self.stream_name)

    def publish(self, readings: dict[str, Any]) -> None:
        assert self._listener is not None
        self.num_rows += 1
        self._listener(readings)

    def subscribe_reading(self, function: Callable[[dict[str, Any]], None]) -> None:
        self._listener = function

    # The RunEngine takes its monitors up again by this name after a pause.
    subscribe = subscribe_reading

    def clear_sub(self, function: object) -> None:
        """Hand over what is waiting. The RunEngine calls this at a pause, and as a run ends."""
        self._outbox.pause()
        self._listener = None


class PagedStream(QueuedStream):
    """A stream whose `waiting` rows become one event page."""

    def __init__(self, name: str, columns: Any, **options: Any) -> None:
        super().__init__(name, columns, **options)
        self.waiting: list[dict[str, Any]] = []
        self._described = super().describe()

    def take(self) -> list[dict[str, Any]]:
        """Remove the waiting rows, and return them."""
        rows = self.waiting
        self.waiting = []
        return rows

    def describe(self) -> dict[str, Any]:
        # The RunEngine adds to these keys, and then compares them with `describe_collect`'s.
        return self._described

    def describe_collect(self) -> dict[str, Any]:
        return {self.stream_name: self._described}

    def collect_pages(self) -> Iterator[dict[str, Any]]:
        rows = self.take()
        if not rows:  # A pause has taken them.
            return
        self.num_rows += len(rows)
        yield {
            "data": {key: [row[key]["value"] for row in rows] for key in self._keys},
            "timestamps": {key: [row[key]["timestamp"] for row in rows] for key in self._keys},
        }
