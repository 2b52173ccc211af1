"""An SLM's frames: in panels that are used again, and encoded ahead where there is time."""

import threading
import weakref
from collections.abc import Sequence

import numpy as np

from cdash_plans.algorithm import PhaseStep, Wavefront

from .driver import HANDOVER, CallStatus, DriverThread
from .hologram.encoder import Encoder, Frame, Target

_MOST_AHEAD = 8
_LONGEST_ENCODING = 60.0


class FrameSupply:
    """Frames for one encoder, with only the pattern's window redrawn where that is safe."""

    def __init__(self, encoder: Encoder) -> None:
        self.encoder = encoder
        self._panels: list[tuple[bytearray, weakref.ref[Frame]]] = []
        self._encoding_ahead: CallStatus | None = None
        self._prepared: tuple[PhaseStep, Frame] | None = None
        self._patterns: dict[object, Frame] = {}
        self._lock = threading.Lock()
        self._helper = DriverThread("encoder")

    def prepare(self, step: PhaseStep) -> None:
        """Make the next frame now."""
        with self._lock:
            self._prepared = step, self._take(step)

    def anticipate(self, steps: Sequence[PhaseStep]) -> None:
        """Have the helper encode the patterns of one mode. `take` raises what goes wrong."""
        mode, begun = (steps[0].reference, steps[0].frequency), threading.Event()
        steps = [step for step in steps[:_MOST_AHEAD] if (step.reference, step.frequency) == mode]

        def encode() -> None:
            with self._lock:
                patterns, fill = self.encoder.plan_patterns(steps)
                begun.set()
                fill()
                self._patterns = dict(zip(steps, patterns, strict=True))

        self._encoding_ahead = self._helper.call(encode, _LONGEST_ENCODING)
        # Keep off the GIL until the helper has no more need of it.
        begun.wait(HANDOVER)

    def take(self, target: Target) -> Frame:
        ahead, self._encoding_ahead = self._encoding_ahead, None
        if ahead is not None:
            ahead.wait()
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
            if target in self._patterns:
                panel[self.encoder.encoding.window] = self._patterns.pop(target)
            else:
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
