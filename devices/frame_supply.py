"""An SLM's frames: in panels that are used again, and encoded ahead where there is time."""

import threading
import weakref

import numpy as np

from cdash_plans.algorithm import PhaseStep, Wavefront

from .hologram.encoder import Encoder, Frame, Target
from .patterns_ahead import PatternsAhead

# Frames that are kept for later: a mode's steps, or the wavefronts that are read in turns.
MOST_READY = 4


class FrameSupply:
    """Frames for one encoder, with only the pattern's window redrawn where that is safe."""

    def __init__(self, encoder: Encoder) -> None:
        self.encoder, self.ahead = encoder, PatternsAhead(encoder.encoding)
        self._window = encoder.encoding.window
        self._panels: list[tuple[bytearray, weakref.ref[Frame]]] = []
        # By identity, since a user's subclass may not be hashable.
        self._ready: dict[int, tuple[Target, Frame]] = {}
        self._lock = threading.Lock()

    def prepare(self, step: PhaseStep) -> None:
        """Make its frame now, unless that is being done on another core."""
        with self._lock:
            if id(step) not in self._ready and not self.ahead.is_pending(step):
                self._keep(step, self._draw(step))

    def take(self, target: Target) -> Frame:
        with self._lock:
            if not isinstance(target, Wavefront | PhaseStep):
                panel = self.encoder.frame(target)
                panel.flags.writeable = False
                return panel
            key = id(target)
            frame = self._ready.pop(key)[1] if key in self._ready else self._draw(target)
            if isinstance(target, Wavefront):
                self._keep(target, frame)
            return frame

    def _keep(self, target: Wavefront | PhaseStep, frame: Frame) -> None:
        self._ready[id(target)] = target, frame
        if len(self._ready) > MOST_READY:
            del self._ready[next(iter(self._ready))]

    def _draw(self, target: Wavefront | PhaseStep) -> Frame:
        panel = self._spare()
        if (pattern := self.ahead.pattern(target)) is None:
            self.encoder.draw(target, panel)
        else:
            panel[self._window] = pattern
        panel.flags.writeable = False
        return panel

    def _spare(self) -> Frame:
        """A panel that no driver or user still holds: each view keeps the array we lent alive."""
        encoding = self.encoder.encoding
        free = next((i for i, (_, lent) in enumerate(self._panels) if lent() is None), None)
        if free is None:
            memory = bytearray(self.encoder.background.data)
        else:
            memory, _ = self._panels.pop(free)
        panel: Frame = np.ndarray(encoding.shape, encoding.dtype, memory)
        self._panels = [*self._panels[-2 - MOST_READY :], (memory, weakref.ref(panel))]
        return panel
