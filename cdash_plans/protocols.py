"""Every contract that the plans have with a strategy or a device, beyond Bluesky's own."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from bluesky.protocols import Reading, Status
from bluesky.utils import MsgGenerator

from .algorithm import Strategy as Strategy
from .algorithm import Wavefront as Wavefront

# What the detectors' `read` gave under one frame, with their own time stamps.
FrameReadings = Mapping[str, Reading[Any]]


class Acquisition(Protocol):
    """Wavefronts in, readings out. `acquisition.ACQUISITIONS` names each way to do that."""

    def acquire(
        self, targets: Sequence[object], meanwhile: MsgGenerator[None]
    ) -> MsgGenerator[Sequence[FrameReadings]]:
        """Show the first of `targets`, and maybe more, and read the detectors once under each.

        Run `meanwhile` too, best while the panel settles. The caller checks the readings, asks
        for the rest, and measures again whatever a pause has touched.
        """


@runtime_checkable
class FastAcquisition(Acquisition, Protocol):
    """An acquisition that takes several frames for a message. Its reads are stored as pages."""

    def anticipate(self, targets: Sequence[object]) -> None:
        """These are all the frames that are known to come, in order. The list only moves on.

        They may be encoded now, or even shown and read. `acquire` then gives each one's readings
        once, and still takes any other target in between.
        """

    @property
    def frames_ahead(self) -> int:
        """How many frames have been or will be read, and are not yet acquired."""

    @property
    def frames_lost(self) -> int:
        """How many frames so far were sent in vain: their readings will never be acquired."""

    def stop(self, *, success: bool = False) -> None:
        """Once this returns, no further frame is sent, and what was read ahead is forgotten."""


@runtime_checkable
class OffersAcquisition(Protocol):
    """An SLM that has a faster way than the stepwise one, with certain detectors."""

    def acquisition_for(self, detectors: Sequence[object]) -> Any:
        """Return an `Acquisition`, or None."""


@runtime_checkable
class HasLimits(Protocol):
    """A laser with a lowest and a highest power. As everywhere in EPICS, equal limits mean none."""

    @property
    def limits(self) -> tuple[float, float]: ...


@runtime_checkable
class HasShutter(Protocol):
    """A laser whose `shutter` is a signal of 1 for open and 0 for closed, or else None.

    A `has_shutter` of False in its configuration says that the attenuator stands in for one.
    """

    shutter: Any


@runtime_checkable
class HasSetpoint(Protocol):
    """A laser whose `setpoint` signal changes the power and leaves the shutter as it is."""

    setpoint: Any


@runtime_checkable
class FrameScanner(Protocol):
    """A scanner that takes whole frames. Lengths are in micrometres, and pairs are (y, x).

    Its configuration may hold a `saturation`, a fixed `pixel_size`, a `pixel_dose` in reads, and
    how far it goes from (0, 0) as `reach_y` and `reach_x`.
    """

    name: str

    def set(self, value: tuple[float, float]) -> Status:
        """Park the beam at that place."""

    def prepare(self, value: tuple[Any, Any, Any]) -> Status:
        """Choose the center, the size and the shape in pixels of the frames to come."""

    def trigger(self) -> Status:
        """Take a frame."""

    def read(self) -> Any:
        """Bluesky readings, of which the one under the device's name is the frame."""


@runtime_checkable
class HasDocuments(Protocol):
    """A stored run, from a catalog or a store."""

    def documents(self) -> Iterable[tuple[str, Any]]: ...
