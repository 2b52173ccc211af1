"""Any SLM that slmsuite drives."""

from typing import Any

import numpy as np

from cdash_plans.algorithm import Wavefront

from ..hologram.encoder import Frame
from ..slm import SoftSLM


def slmsuite_slm(device: Any, *, name: str = "slm", **options: Any) -> SoftSLM:
    """A `SoftSLM` on an slmsuite SLM, which gives its shape, bit depth and default settling time.

    Grey levels reach the panel unchanged: slmsuite's look-up table and wavefront correction are
    not applied. slmsuite blanks a panel as it opens it, so close the shutter before that. This
    function then shows the uniform grating. `options` are those of `SoftSLM`.
    """
    if not hasattr(device, "set_phase"):
        raise TypeError(f"device must be an slmsuite SLM, not {type(device).__name__}")
    direct = hasattr(device, "_gray2display") and getattr(device, "xp", np) is np

    def write_frame(frame: Frame) -> None:
        if direct:
            # What `set_phase` does with integers, less its record of the whole panel in radians,
            # which takes many times longer than a read.
            device.display = device._gray2display(frame)
            device._set_phase_hw(device.display)
        else:
            device.set_phase(frame, settle=False)

    options = {"settle_time": device.settle_time_s, **options}
    slm = SoftSLM(write_frame, tuple(device.shape), bit_depth=device.bitdepth, name=name, **options)
    slm.set(Wavefront.uniform()).wait()
    return slm
