"""A run on the simulated microscope, played again by devices that cost nothing."""

from collections.abc import Callable, Iterator
from typing import Any

from bluesky import RunEngine

from cdash_plans import cdash
from devices import SoftPhotodiode, SoftPMT
from sim_devices import SimulatedMicroscope

from .seconds import instant_rig, seconds_a_read

# With a smooth and a fine aberration, auto goes through both of its stages.
_MEDIUM: dict[str, Any] = {"low_orders": 1.5, "aberration": 1.0}
_SEED = 305
_OPTICS = ("wavelength", "numerical_aperture", "refractive_index")


class RecordedRun:
    """Random counts would spare a strategy much of its work, such as dimming the laser.

    Attributes
    ----------
    values
        What the "pmt" and the "photodiode" read, in order.
    weights
        Those of the correction, which a faithful playback finds again.
    """

    def __init__(self, **options: Any) -> None:
        self._options = options
        self.values: dict[str, list[float]] = {"pmt": [], "photodiode": []}
        # `instant_rig` has no shutter either, so both find their offsets with the same reads.
        microscope = SimulatedMicroscope(_SEED, shutter=False, **_MEDIUM)

        def recording(role: str, detector: SoftPMT | SoftPhotodiode) -> Callable[[], float]:
            def read() -> float:
                self.values[role].append(value := detector.sample(0))
                return value

            return read

        pmt = SoftPMT(recording("pmt", microscope.pmt))
        photodiode = SoftPhotodiode(recording("photodiode", microscope.photodiode))
        plan = cdash(pmt, microscope.slm, photodiode=photodiode, laser=microscope.laser, **options)
        self._optics = {name: getattr(microscope.slm, name).get() for name in _OPTICS}
        engine = RunEngine(call_returns_result=True, context_managers=[])
        self.weights = engine(plan).plan_result.weights

    def seconds_a_read(self, settle: float, dwell: float, *callbacks: Any) -> float:
        values: dict[str, Iterator[float]] = {role: iter(v) for role, v in self.values.items()}
        rig = instant_rig(settle=settle)
        for name, value in self._optics.items():
            getattr(rig["slm"], name).put(value)
        rig["pmt"] = SoftPMT(values["pmt"].__next__, dwell=dwell)
        rig["photodiode"] = SoftPhotodiode(values["photodiode"].__next__)
        seconds = seconds_a_read(rig, *callbacks, **self._options)
        if left := len(list(values["pmt"])):
            raise RuntimeError(f"the run left its recording, with {left} reads to go")
        # A frame that was shown ahead and never read is no work of the hardware's.
        return float(seconds * rig["slm"].frame_count.get() / len(self.values["pmt"]))
