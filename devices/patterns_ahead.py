"""The patterns of the modes that are chosen already, drawn on another core."""

import threading
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from itertools import groupby, islice
from typing import Any

from cdash_plans.algorithm import PhaseStep, Wavefront

from .driver import DriverThread
from .hologram.encoder import LONGEST_ENCODING, Encoder, Frame, mode_of
from .hologram.encoding import Encoding

_MOST_MODES = 12


class _Mode:
    """`patterns` stays None if drawing fails, and the caller then meets that error itself."""

    def __init__(self, steps: Sequence[Any]) -> None:
        self.steps, self.over = steps, threading.Event()
        self.patterns: Frame | None = None


class PatternsAhead:
    """Its thread gets the GIL only while others wait, so a mode's steps are drawn in one call."""

    def __init__(self, encoding: Encoding) -> None:
        self._encoding, self._thread = encoding, DriverThread("encoder")
        self._undrawn: deque[_Mode] = deque()
        # By identity, since a user's subclass may not be hashable.
        self._places: dict[int, tuple[_Mode, int]] = {}

    def expect(self, targets: Sequence[object]) -> None:
        """These come next, and no others. The first mode is wanted too soon to gain by waiting."""
        places, new = dict[int, tuple[_Mode, int]](), list[_Mode]()
        for number, (_, alike) in enumerate(islice(groupby(targets, mode_of), _MOST_MODES)):
            steps = list(alike)
            if known := places.get(id(steps[0])) or self._places.get(id(steps[0])):
                mode = known[0]
            elif number and isinstance(steps[0], Wavefront | PhaseStep):
                new.append(mode := _Mode(steps))
            else:
                continue
            places |= {id(step): (mode, n) for n, step in enumerate(mode.steps)}
        self._places = places
        if new:
            self._undrawn.extend(new)
            self._thread.call(self._draw_all, LONGEST_ENCODING)

    def is_pending(self, target: object) -> bool:
        return bool((place := self._places.get(id(target))) and not place[0].over.is_set())

    def pattern(self, target: object) -> Frame | None:
        """Waits until it is drawn. None if it is not expected."""
        if (place := self._places.get(id(target))) is None:
            return None
        mode, number = place
        mode.over.wait(LONGEST_ENCODING)
        return None if mode.patterns is None else mode.patterns[number]

    @cached_property
    def _encoder(self) -> Encoder:
        return Encoder(self._encoding)

    def _draw_all(self) -> None:
        over = threading.Event()
        while self._undrawn:
            mode = self._undrawn.popleft()
            with suppress(Exception):
                draw = self._encoder.prepare_patterns(mode.steps)
                # Only now, or whoever waits would take the GIL that the line above needs.
                over.set()
                mode.patterns = draw()
            over.set()
            over = mode.over
        over.set()
