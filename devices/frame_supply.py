"""An SLM's frames: in panels that are used again, and encoded ahead where there is time."""

import threading
import weakref

import numpy as np

from cdash_plans.algorithm import PhaseStep, Wavefront

from .hologram.encoder import Encoder, Frame, Target


class FrameSupply:
    """Frames for one encoder, with only the pattern's window redrawn where that is safe."""

    def __init__(self, encoder: Encoder) -> None:
        self.encoder = encoder
        self._panels: list[tuple[bytearray, weakref.ref[Frame]]] = []
        self._prepared: tuple[PhaseStep, Frame] | None = None
        self._lock = threading.Lock()

    def prepare(self, step: PhaseStep) -> None:
        """Make the next frame now."""
        with self._lock:
            self._prepared = step, self._take(step)

    def take(self, target: Target) -> Frame:
        with self._lock:
            return self._take(target)

    def _take(self, target: Target) -> Frame:
        prepared, self._prepared = self._prepared, None
        if prepared and prepared[0] is target:
            return prepared[1]
        if not isinstance(target, Wavefront | PhaseStep):
            panel = self.encoder.frame(target)
        else:
            panel = self._spare()
            self.encoder.draw(target, panel)
        panel.flags.writeable = False
        return panel

    def _spare(self) -> Frame:
        """A panel that no driver or user still holds: each view keeps the array we lent alive."""
        encoding = self.encoder.encoding
        free = next((i for i, (_, lent) in enumerate(self._panels) if lent() is None), None)
        if free is None:
            memory = bytearray(self.encoder.frame(Wavefront.uniform()).data)
        else:
            memory, _ = self._panels.pop(free)
        panel: Frame = np.ndarray(encoding.shape, encoding.dtype, memory)
        self._panels = [*self._panels[-2:], (memory, weakref.ref(panel))]
        return panel
