"""The plan that shows a correction again.

The queue server reads its signature: no string annotations, and defaults that are literals.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from bluesky.preprocessors import rewindable_wrapper
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from .. import light
from ..acquisition.illumination import Illumination, meter_of
from ..acquisition.laser import LaserControl
from ..acquisition.messages import check, configuration, move
from ..acquisition.rig import connect_rig, geometry_of
from ..algorithm import Wavefront
from .given import as_wavefront
from .places import nearest_correction
from .result import Correction, warn_if_rejected


def apply_correction(
    slm: Movable,
    correction: Any,
    *,
    at: Sequence[float] | None = None,
    resample: bool = False,
    efficient: bool = False,
    laser: Movable | None = None,
    photodiode: Readable | None = None,
) -> MsgGenerator[None]:
    """Show a correction. On an SLM configured as in its run, the frame is identical.

    Parameters
    ----------
    slm
        Shows wavefronts.
    correction
        From a plan, load_correction or replay, or its to_dict(), or a stored run.
    at
        For a stored run of patches, the (y, x) to show the nearest correction for. For a stack it
        is (z, y, x).
    resample
        Allow another panel shape, pattern size or centre. The correction is then stretched over
        the new pattern, which is right if that covers the same pupil.
    efficient
        Pass as much of the laser as keeps the focus, and lower the laser first, so that the pupil
        gets no more than before.
    laser
        The laser's power, for `efficient`.
    photodiode
        With `efficient`, it checks the new pupil power in 16 reads, for which the shutter opens.
        Without one, the panel and the attenuator must be calibrated.
    """
    given = correction if at is None else nearest_correction(correction, at)
    wavefront = as_wavefront("correction", given)
    yield from check_correction(slm, wavefront, resample)
    if not efficient:
        plan = move(slm, wavefront)
    elif photodiode is None:
        plan = _show_computed(slm, wavefront, laser)
    else:
        plan = _show_measured(slm, wavefront, laser, photodiode)
    yield from rewindable_wrapper(plan, False)


def _show_computed(slm: Any, wavefront: Wavefront, laser: Any) -> MsgGenerator[None]:
    control = None if laser is None else LaserControl(laser)
    if control:
        yield from control.connect()
    illumination = Illumination(control, slm, (yield from configuration(slm)))
    illumination.require_efficient_frames()
    assert control is not None
    light.watch(laser, slm)
    illumination.report((yield from control.guarded(illumination.show_efficient(wavefront))))


def _show_measured(
    slm: Any, wavefront: Wavefront, laser: Any, photodiode: Any
) -> MsgGenerator[None]:
    rig = yield from connect_rig(photodiode, slm, laser=laser)
    meter = meter_of(rig, rig.pmt.main.field)
    illumination = Illumination(rig.laser, slm, rig.slm_configuration, meter)
    illumination.require_efficient_frames()

    def show() -> MsgGenerator[None]:
        rig.resting = yield from illumination.show_efficient(wavefront)

    rig.resting = wavefront
    yield from rig.lit(show())
    illumination.report(rig.resting)


def check_correction(slm: Any, wavefront: Wavefront, resample: bool = False) -> MsgGenerator[None]:
    """Refuse what `slm` cannot show, or would show in another place than its run did."""
    if isinstance(wavefront, Correction) and not resample:
        geometry = geometry_of((yield from configuration(slm)))
        advice = ". Pass resample=True if its pattern covers the same pupil"
        require_geometry(slm.name, geometry, wavefront.geometry, advice)
    yield from check(slm, wavefront)
    warn_if_rejected(wavefront)


def require_geometry(
    name: str, actual: Mapping[str, Any], wanted: Mapping[str, Any], advice: str
) -> None:
    differences = [
        f"{key} {actual[key]} instead of {wanted[key]}"
        for key in actual
        if key in wanted and actual[key] != wanted[key]
    ]
    if differences:
        raise ValueError(
            f"the correction was made on another geometry: {name} has "
            f"{' and '.join(differences)}{advice}"
        )
