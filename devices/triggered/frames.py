"""The frames of one batch, in memory that is used again."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from cdash_plans.algorithm import PhaseStep, Wavefront

from ..hologram import Encoder, Encoding
from ..hologram.encoder import Frame, Target


class BatchEncoder:
    """Only one thread may use it at a time."""

    def __init__(self, encoding: Encoding, batch_size: int) -> None:
        self.encoding = encoding
        self._encoder = Encoder(encoding)
        self._panels = np.tile(self._encoder.frame(Wavefront.uniform()), (batch_size, 1, 1))
        # Whether each holds the grating that surrounds the pattern.
        self._surrounded = np.ones(batch_size, bool)

    def encode(self, targets: Sequence[Target]) -> Frame:
        first = 0
        for mode, alike in groupby(targets, _mode):
            group: list[Any] = list(alike)
            part = slice(first, first := first + len(group))
            if mode and self._surrounded[part].all():
                self._encoder.draw_mode(group, self._panels[part])
                continue
            for number, target in enumerate(group, part.start):
                is_pattern = isinstance(target, Wavefront | PhaseStep)
                if is_pattern and self._surrounded[number]:
                    self._encoder.draw(target, self._panels[number])
                else:
                    self._panels[number] = self._encoder.frame(target)
                self._surrounded[number] = is_pattern
        frames = self._panels[: len(targets)]
        frames.flags.writeable = False
        return frames


def _mode(target: Target) -> object:
    return (target.reference, target.frequency) if isinstance(target, PhaseStep) else None
