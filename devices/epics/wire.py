"""What travels through an IOC's `Request` and `Reply` PVs.

Neither control layer tells reliably whether a put was refused, and a put and a get cost two round
trips. So our devices write a numbered request, and monitor for the reply with that number. Both
are JSON, cut into packets that fit Channel Access's traditional limit of 16 kB.
"""

import base64
import dataclasses
import math
import zlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import PhaseStep, Wavefront
from cdash_plans.frames import GreyFrame, PhaseFrame

VERSION = 2
PACKET_BYTES = 16_000
BODY_BYTES = PACKET_BYTES - 100
HEARTBEAT_PERIOD = 0.2

LAST = "."
MORE = "+"
FETCH = "?"


class Packet(NamedTuple):
    """One piece of a message. `kind` is LAST, MORE, or FETCH to ask for a reply's next piece."""

    client: str
    serial: str
    kind: str
    body: str

    def __str__(self) -> str:
        return " ".join(self)

    @staticmethod
    def parse(text: str) -> "Packet | None":
        parts = text.split(" ", 3)
        return Packet(*parts) if len(parts) == 4 else None


def split(text: str) -> list[tuple[str, str]]:
    """The kinds and bodies of the packets that carry `text`."""
    bodies = [text[start : start + BODY_BYTES] for start in range(0, len(text), BODY_BYTES)]
    return [(MORE, body) for body in bodies[:-1]] + [(LAST, bodies[-1])]


def pack_array(array: NDArray[Any]) -> dict[str, Any]:
    data = base64.b64encode(zlib.compress(array.tobytes(), 1)).decode()
    return {"dtype": array.dtype.str, "shape": array.shape, "data": data}


def unpack_array(packed: dict[str, Any]) -> NDArray[Any]:
    dtype = np.dtype(packed["dtype"])
    shape = tuple(packed["shape"])
    if dtype.kind not in "iuf":
        raise TypeError(f"a frame holds numbers, not {dtype}")
    size = max(math.prod(shape) * dtype.itemsize, 1)
    data = zlib.decompressobj().decompress(base64.b64decode(packed["data"]), size)
    return np.frombuffer(data, dtype).reshape(shape)


class TargetCodec:
    """Describes what an SLM is set to by what has changed. Each end keeps one, in step.

    A mode's first phase step costs a weight or two, and each further one a word.
    """

    def __init__(self) -> None:
        self.wavefront: Wavefront | None = None
        self._following: PhaseStep | None = None

    def pack(self, target: Any) -> dict[str, Any]:
        expected = self._following
        self._following = None
        if isinstance(target, GreyFrame):
            return {"grey": pack_array(target.grey)}
        if isinstance(target, PhaseFrame):
            return {"phase": pack_array(target.phase)}
        if isinstance(target, Wavefront):
            return self._pack_wavefront(target)
        steps = []
        step = target
        while step is not None and step.reference is target.reference:
            steps.append([step.frequency, step.test_fraction, step.phase])
            step = step.following
        self._following = target.following if len(steps) > 1 else None
        if target is expected:
            return {"next": True}
        return {**self._pack_wavefront(target.reference), "steps": steps}

    def unpack(self, packed: dict[str, Any]) -> Any:
        step = self._following
        self._following = None
        if "grey" in packed:
            return GreyFrame(unpack_array(packed["grey"]))
        if "phase" in packed:
            return PhaseFrame(unpack_array(packed["phase"]))
        if "next" not in packed:
            wavefront = self._unpack_wavefront(packed)
            step = None
            if "steps" not in packed:
                return wavefront
            for (row, column), fraction, phase in reversed(packed["steps"]):
                if not (0 <= fraction <= 1 and math.isfinite(phase)):
                    raise ValueError("a phase step needs a fraction from 0 to 1 and a finite phase")
                step = PhaseStep(wavefront, (int(row), int(column)), fraction, phase, step)
        if step is None:
            raise ValueError("there is no phase step to show")
        self._following = step.following
        return step

    def _pack_wavefront(self, new: Wavefront) -> dict[str, Any]:
        old = self.wavefront
        self.wavefront = new
        if (
            old is None
            or (old.phase_only, old.transmission) != (new.phase_only, new.transmission)
            or old.base != new.base
            or not np.array_equal(old.frequencies, new.frequencies)
        ):
            return {"wavefront": Wavefront.to_dict(new)}
        changed = np.flatnonzero(old.weights != new.weights)
        return {"changes": [changed.tolist(), new.weights[changed].view(float).tolist()]}

    def _unpack_wavefront(self, packed: dict[str, Any]) -> Wavefront:
        if whole := packed.get("wavefront"):
            self.wavefront = Wavefront.from_dict(whole)
        elif (old := self.wavefront) is None:
            raise ValueError("there is no wavefront to change")
        elif packed["changes"][0]:
            changed, parts = packed["changes"]
            weights = old.weights.copy()
            weights[changed] = np.array(parts, dtype=float).view(complex)
            self.wavefront = dataclasses.replace(old, weights=weights)
        assert self.wavefront is not None
        return self.wavefront
