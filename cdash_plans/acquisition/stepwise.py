"""The reference acquisition, which works on any Bluesky device, and the table of all ways."""

from collections.abc import Callable, Sequence
from typing import Any

from bluesky.protocols import Triggerable
from bluesky.utils import MsgGenerator

from ..protocols import Acquisition, FrameReadings, OffersAcquisition
from .messages import Pending, read


class StepwiseAcquisition:
    """One frame at a time, by ordinary `set`, `trigger` and `read` messages."""

    def __init__(self, slm: Any, detectors: Sequence[Any]) -> None:
        self._slm = slm
        self._detectors = detectors
        self._triggered = [device for device in detectors if isinstance(device, Triggerable)]

    def acquire(
        self, targets: Sequence[object], meanwhile: MsgGenerator[None]
    ) -> MsgGenerator[Sequence[FrameReadings]]:
        settling = Pending()
        yield from settling.set(self._slm, targets[0])
        yield from meanwhile
        yield from settling.wait()
        return [(yield from self.trigger_and_read())]

    def trigger_and_read(self) -> MsgGenerator[FrameReadings]:
        dwelling = Pending()
        yield from dwelling.trigger(self._triggered)
        yield from dwelling.wait()
        return (yield from read(*self._detectors))


def _fastest(slm: Any, detectors: Sequence[Any]) -> Acquisition:
    offered = slm.acquisition_for(detectors) if isinstance(slm, OffersAcquisition) else None
    return offered or StepwiseAcquisition(slm, detectors)


def _direct(slm: Any, detectors: Sequence[Any]) -> Acquisition:
    """The fastest way, which must not be the stepwise one."""
    acquisition = _fastest(slm, detectors)
    if isinstance(acquisition, StepwiseAcquisition):
        raise ValueError(
            'acquisition="direct" needs soft detectors and a SoftSLM, or those of one IOC'
        )
    return acquisition


# Each makes an acquisition from the SLM and the detectors.
ACQUISITIONS: dict[str, Callable[[Any, Sequence[Any]], Acquisition]] = {
    "auto": _fastest,
    "direct": _direct,
    "stepwise": StepwiseAcquisition,
}
