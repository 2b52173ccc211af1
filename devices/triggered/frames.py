"""The frames of one batch, in memory that is used again."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from cdash_plans.algorithm import PhaseStep, Wavefront

from ..driver import DriverThread
from ..hologram import Encoder, Encoding
from ..hologram.encoder import LONGEST_ENCODING, Frame, Target, mode_of


class BatchEncoder:
    """Shares a batch's modes with a second thread. Only one thread may call it at a time."""

    def __init__(self, encoding: Encoding, batch_size: int) -> None:
        self.encoding = encoding
        self._ours, self._helpers = Encoder(encoding), Encoder(encoding)
        self._helper = DriverThread("encoder")
        self._panels = np.tile(self._ours.background, (batch_size, 1, 1))
        # Whether each holds the grating that surrounds the pattern.
        self._surrounded = np.ones(batch_size, bool)

    def encode(self, targets: Sequence[Target]) -> Frame:
        modes: deque[slice] = deque()
        for _, alike in groupby(targets, mode_of):
            first = modes[-1].stop if modes else 0
            modes.append(slice(first, first + len(list(alike))))
        helping = None
        if len(modes) > 1:
            work = partial(self._work, self._helpers, targets, modes)
            helping = self._helper.call(work, LONGEST_ENCODING)
        try:
            self._work(self._ours, targets, modes)
        finally:
            if helping:
                helping.wait()
        frames = self._panels[: len(targets)]
        frames.flags.writeable = False
        return frames

    def _work(self, encoder: Encoder, targets: Sequence[Any], modes: deque[slice]) -> None:
        while part := _next(modes):
            if isinstance(targets[part.start], PhaseStep) and self._surrounded[part].all():
                encoder.draw_mode(targets[part], self._panels[part])
                continue
            for number, target in enumerate(targets[part], part.start):
                is_pattern = isinstance(target, Wavefront | PhaseStep)
                if is_pattern and self._surrounded[number]:
                    encoder.draw(target, self._panels[number])
                else:
                    self._panels[number] = encoder.frame(target)
                self._surrounded[number] = is_pattern


def _next(modes: deque[slice]) -> slice | None:
    with suppress(IndexError):
        return modes.popleft()
    return None
