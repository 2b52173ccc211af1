"""The acquisition of a hardware-timed rig: batches are played and read ahead of the plan."""

import logging
import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice, takewhile
from typing import Any

from bluesky.utils import MsgGenerator

from cdash_plans.acquisition.messages import Pending
from cdash_plans.algorithm import Wavefront
from cdash_plans.clock import timestamp
from cdash_plans.protocols import FrameReadings

from ..driver import CallStatus, DeviceError, DriverThread
from .detectors import GatedDetector
from .matching import mismatch
from .protocols import BatchPanel, Board, FrameTimes, Gate

logger = logging.getLogger(__name__)

_MOST_TRIES = 10
# The most seconds for which the RunEngine's thread leaves the GIL to a batch's encoding.
_ENCODING_TIME = 0.01
_DARKEST = Wavefront.uniform().dimmed(1e-9)


@dataclass(eq=False)
class _Slot:
    """One frame to measure. `batch` is the one in which it is, or was, under way."""

    target: Any
    batch: "_Batch | None" = None
    readings: FrameReadings | None = None
    saturated: bool = False
    tries: int = 0


@dataclass(eq=False)
class _Batch:
    """A batch that is `void` may still be shown, but its readings go to nobody."""

    slots: list[_Slot]
    void: bool = False
    times: FrameTimes | None = None
    gates: Sequence[Gate] = ()
    problem: str | None = None


class BatchAcquisition:
    """Keeps the panel busy with the frames that are known to come.

    The panel's thread encodes and sends a batch, and another waits for its gates. A batch whose
    pulses do not fit is sent again, in ever smaller parts. At a saturation the panel goes to its
    darkest grating, and all later frames wait until the plan has seen that reading.

    One more batch is encoded than the panel may hold, since a short one ends too soon for that.
    """

    parent = None
    # No frames: `reset_positions_wrapper` resets the SLM itself.
    position = ()

    def __init__(self, slm: BatchPanel, detectors: Sequence[GatedDetector]) -> None:
        self.name = slm.name
        self._slm = slm
        self._detectors = detectors
        self._collector = DriverThread(f"{slm.name}'s board")
        self._lock = threading.Condition()
        self._ahead: deque[_Slot] = deque()
        # What the plan waits for: the first slots of `_ahead`, or else others that go before.
        self._asked: list[_Slot] = []
        self._waiting: CallStatus | None = None
        self._sending: CallStatus | None = None
        self._under_way: list[_Batch] = []
        self._held = self._armed = self._warned = False
        self._saturating: object = None
        self._error: BaseException | None = None
        self._latest: _Batch | None = None
        self._delay = self._clock_offset = 0.0
        self._dwells: dict[str, float] = {}
        self._sent_less_taken = 0

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    def acquire(
        self, targets: Sequence[object], meanwhile: MsgGenerator[None]
    ) -> MsgGenerator[Sequence[FrameReadings]]:
        # The next batch but one depends on these readings, so `meanwhile` runs once a batch.
        if series := self._take(targets, self._latest):
            return series
        while True:
            pending = Pending()
            yield from pending.set(self, tuple(targets[: self._slm.batch_size.get()]))
            if sending := self._sending:
                # Rows would hold the GIL, which the encoding needs between its modes.
                with suppress(TimeoutError):
                    sending.exception(_ENCODING_TIME)
            yield from meanwhile
            yield from pending.wait()
            # There are none if a pause has stopped the batch.
            if series := self._take(targets):
                return series

    def anticipate(self, targets: Sequence[object]) -> None:
        with self._lock:
            ahead = self._ahead
            while len(self._first_slots(targets)) < len(ahead):
                ahead.popleft()
            for target in targets[len(ahead) :]:
                self._slm.check_value(target)
                ahead.append(_Slot(target))
            self._held = any(slot.saturated for slot in ahead)
            self._send_more()

    @property
    def frames_ahead(self) -> int:
        return len(self._ahead)

    @property
    def frames_lost(self) -> int:
        with self._lock:
            return self._sent_less_taken - sum(bool(slot.batch) for slot in self._ahead)

    def stop(self, *, success: bool = False) -> None:
        """The RunEngine calls this at a pause. A batch that the panel has already plays on."""
        with self._lock:
            self._give_up_batches()
            self._ahead.clear()
            self._asked = []
            self._armed = False
            self._error = None
            self._answer()

    def set(self, targets: tuple[Any, ...]) -> CallStatus:
        """The status finishes once the first of `targets` has its readings."""
        status = CallStatus(self.name, dict, 0)
        with self._lock:
            self._asked = self._first_slots(targets)
            if not self._asked:
                for target in targets:
                    self._slm.check_value(target)
                # The last of these stays on the panel, since the plan may read it again.
                self._asked = list(map(_Slot, targets))
                self._held = True
            elif self._asked[0].batch is None:
                self._held = False
            self._waiting = status
            self._answer()
            self._send_more()
        return status

    def _first_slots(self, targets: Sequence[object]) -> list[_Slot]:
        """The slots ahead, as far as they are those of `targets`."""
        return _matching(self._ahead, targets)

    def _take(self, targets: Sequence[object], of: _Batch | None = None) -> list[FrameReadings]:
        """The readings that there are for the first of `targets`, from any batch or one."""
        series = []
        with self._lock:
            asked, self._asked = self._asked, []
            for slot in _matching(asked, targets) or self._first_slots(targets):
                if slot.readings is None or not (asked or slot.batch is of):
                    break
                if self._ahead and slot is self._ahead[0]:
                    self._ahead.popleft()
                series.append(slot.readings)
                self._latest = slot.batch
            self._sent_less_taken -= len(series)
        return series

    def _answer(self) -> None:
        if self._waiting and (self._error or not self._asked or self._asked[0].readings):
            waiting, self._waiting = self._waiting, None
            waiting.finish(self._error)

    def _send_more(self) -> None:
        slm = self._slm
        while len(self._under_way) <= slm.batches_ahead and not self._error:
            wanted = self._ahead if not self._held else self._asked if self._waiting else ()
            if not (unsent := [slot for slot in wanted if slot.batch is None]):
                return
            batch = _Batch(list(islice(unsent, max(slm.batch_size.get() >> unsent[0].tries, 1))))
            for slot in batch.slots:
                slot.batch = batch
            self._under_way.append(batch)
            self._sent_less_taken += len(batch.slots)
            self._sending = slm.in_turn(partial(self._send, batch))
            self._sending.add_callback(partial(self._sent, batch))

    def _send(self, batch: _Batch) -> None:
        if batch.void:
            return
        if not self._armed:
            self._arm()
        targets = [slot.target for slot in batch.slots]
        batch.times = self._slm.play(targets, partial(self._wait_for_room, batch))

    def _wait_for_room(self, batch: _Batch) -> bool:
        """Wait until the panel can take `batch`, and say whether it is still wanted."""
        room = self._slm.batches_ahead
        with self._lock:
            self._lock.wait_for(lambda: batch.void or batch not in self._under_way[room:])
            return not batch.void

    def _give_up_batches(self) -> None:
        for batch in self._under_way:
            batch.void = True
        self._lock.notify_all()

    def _arm(self) -> None:
        """Arm the board. Each stop disarms it, since a user may change the dwell in a pause."""
        slm = self._slm
        self._armed = True
        if obstacle := slm.obstacle_to_gating(self._detectors):
            raise ValueError(obstacle)
        self._delay = slm.gate_delay.get()
        self._dwells = {detector.channel: detector.dwell.get() for detector in self._detectors}
        slm.board.arm(self._delay, self._dwells)
        self._clock_offset = min(_clock_offset(slm.board) for _ in range(3))[1]

    def _sent(self, batch: _Batch, status: CallStatus) -> None:
        if not status.success or batch.times is None:
            self._collected(batch, status)
            return
        timeout = self._slm.longest_wait + self._slm.timeout.get()
        collecting = self._collector.call(partial(self._collect, batch, batch.times), timeout)
        collecting.add_callback(partial(self._collected, batch))

    def _collect(self, batch: _Batch, times: FrameTimes) -> None:
        if not (windows := times()):
            batch.problem = "the start of the batch was not marked"
            return
        if len(windows) != len(batch.slots):
            raise ValueError(f"the panel gave {len(windows)} times for {len(batch.slots)} frames")
        batch.gates = self._slm.board.gates(windows[0][0], windows[-1][1])
        pulses, gate_end = [gate.time for gate in batch.gates], max(self._dwells.values())
        period = self._slm.frame_period.get()
        batch.problem = mismatch(pulses, windows, period, self._delay + gate_end)

    def _collected(self, batch: _Batch, status: CallStatus) -> None:
        with self._lock:
            self._under_way.remove(batch)
            self._lock.notify_all()
            if not batch.void:
                try:
                    status.wait()
                    if batch.problem:
                        self._repeat(batch)
                    else:
                        self._credit(batch)
                except Exception as error:
                    self._error = error
                    self._give_up_batches()
            self._answer()
            self._send_more()

    def _repeat(self, batch: _Batch) -> None:
        for slot in batch.slots:
            slot.batch = None
            slot.tries += 1
        if batch.slots[0].tries >= _MOST_TRIES:
            raise DeviceError(
                f"{self.name}'s pulses did not fit its frames {_MOST_TRIES} times in a row: "
                f"{batch.problem}. Check the trigger cable, and frame_period"
            )
        repeated = self._slm.repeated_batches
        repeated.put(repeated.get() + 1)
        if not self._warned:
            self._warned = True
            logger.warning(
                "%s: %s. Such batches are measured again, and counted in %s.",
                self.name,
                batch.problem,
                repeated.name,
            )

    def _credit(self, batch: _Batch) -> None:
        for slot, gate in zip(batch.slots, batch.gates, strict=True):
            opened, readings = self._clock_offset + gate.time + self._delay, {}
            for detector in self._detectors:
                value, dwell = float(gate.values[detector.channel]), self._dwells[detector.channel]
                readings[detector.value.name] = {"value": value, "timestamp": opened + dwell}
                slot.saturated |= detector.saturates_at(value)
            slot.readings = readings  # type: ignore[assignment]
            if slot.saturated:
                self._darken(batch, slot)
                break
        for detector in self._detectors:
            detector.value.put(**readings[detector.value.name])

    def _darken(self, batch: _Batch, saturated: _Slot) -> None:
        """Later readings are given up: the plan would lower the power again for each."""
        self._held = True
        self._give_up_batches()
        for slot in (*self._ahead, *self._asked):
            if slot.readings is None:
                slot.batch = None
        # A lone frame stays, since the plan may go on to read it without the SLM.
        is_lone = len(batch.slots) == 1 and saturated not in self._ahead
        if not is_lone or saturated.target is self._saturating:
            self._saturating = saturated.target
            self._slm.in_turn(partial(self._slm.play, [_DARKEST], lambda: True))


def _matching(slots: Sequence[_Slot], targets: Sequence[object]) -> list[_Slot]:
    pairs = zip(slots, targets, strict=False)
    return [slot for slot, _ in takewhile(lambda pair: pair[0].target is pair[1], pairs)]


def _clock_offset(board: Board) -> tuple[float, float]:
    """How long it took to ask, and the time of day at which the board's clock began."""
    before, now, after = timestamp(), board.now(), timestamp()
    return after - before, (before + after) / 2 - now
