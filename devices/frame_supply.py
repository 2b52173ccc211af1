"""An SLM's frames: in panels that are used again, and encoded ahead where there is time."""

import sys
import threading
from collections.abc import Sequence

from cdash_plans.algorithm import PhaseStep, Wavefront

from .driver import HANDOVER, DriverThread
from .hologram.encoder import Encoder, Frame, Target

_MOST_AHEAD = 8
_LONGEST_ENCODING = 60.0


class FrameSupply:
    """Frames for one encoder, with only the pattern's window redrawn where that is safe."""

    def __init__(self, encoder: Encoder) -> None:
        self.encoder = encoder
        self._panels: list[Frame] = []
        self._prepared: tuple[PhaseStep, Frame] | None = None
        self._patterns: dict[object, Frame] = {}
        self._lock = threading.Lock()
        self._helper = DriverThread("encoder")

    def prepare(self, step: PhaseStep) -> None:
        """Make the next frame now."""
        with self._lock:
            self._prepared = step, self._take(step)

    def anticipate(self, steps: Sequence[PhaseStep]) -> None:
        """Have the helper encode the patterns of one mode. It is only a hint, and cannot fail."""
        mode, begun = (steps[0].reference, steps[0].frequency), threading.Event()
        steps = [step for step in steps[:_MOST_AHEAD] if (step.reference, step.frequency) == mode]

        def encode() -> None:
            with self._lock:
                patterns, fill = self.encoder.plan_patterns(steps)
                begun.set()
                fill()
                self._patterns = dict(zip(steps, patterns, strict=True))

        self._helper.call(encode, _LONGEST_ENCODING)
        # Keep off the GIL until the helper has no more need of it.
        begun.wait(HANDOVER)

    def take(self, target: Target) -> Frame:
        with self._lock:
            return self._take(target)

    def _take(self, target: Target) -> Frame:
        prepared, self._prepared = self._prepared, None
        if prepared and prepared[0] is target:
            return prepared[1]
        if not isinstance(target, Wavefront | PhaseStep):
            panel = self.encoder.frame(target)
        elif (spare := self._spare()) is not None:
            panel = spare
            panel.flags.writeable = True
            if target in self._patterns:
                panel[self.encoder.encoding.window] = self._patterns.pop(target)
            else:
                self.encoder.draw(target, panel)
        else:
            panel = self.encoder.frame(target)
            self._panels = [*self._panels[-2:], panel]
        panel.flags.writeable = False
        return panel

    def _spare(self) -> Frame | None:
        """A panel that only our list refers to: no driver or user can see it change."""
        control = [object()]
        for index in range(len(self._panels)):
            if sys.getrefcount(self._panels[index]) == sys.getrefcount(control[0]):
                return self._panels[index]
        return None
