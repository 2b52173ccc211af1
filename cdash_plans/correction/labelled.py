"""A correction as labelled data."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from ..algorithm import Wavefront
from ..checks import whole_number
from ..geometry import pattern_shape
from .replay import load_correction
from .result import Correction

if TYPE_CHECKING:
    import xarray

_USUAL_SIZE = 400


def to_xarray(
    correction: Any, size: int | None = None, *, stream_prefix: str = ""
) -> "xarray.Dataset":
    """A correction, or that of a run, with labelled axes. Its attributes hold the outcome.

    `phase` and `amplitude` are the field over (y, x), base included. `weight_real` and
    `weight_imag` lie along `mode`, with `row_frequency` and `column_frequency` as coordinates.
    Nothing is complex, so that `to_netcdf` works.

    Parameters
    ----------
    size
        Pixels along a side. By default, those of the longer side of the pattern on the SLM.
    stream_prefix
        Picks one of a run's several corrections.
    """
    import xarray

    if not isinstance(correction, Wavefront):
        correction = load_correction(correction, stream_prefix=stream_prefix)
    attributes: dict[str, Any] = {"phase_only": int(correction.phase_only)}
    if isinstance(correction, Correction):
        outcome = asdict(correction.outcome) if correction.outcome else {}
        attributes |= {**correction.geometry, **outcome}
    if size is None:
        size = max(pattern_shape(attributes.get("pattern_size", _USUAL_SIZE)))
    size = whole_number("size", size, 1, 8192)
    field, weights = correction.field(size), correction.weights
    across = (np.arange(size) - (size - 1) / 2) / size
    position, frequency = {"units": "pattern widths"}, {"units": "cycles across the pattern"}
    return xarray.Dataset(
        {
            "phase": (("y", "x"), np.angle(field), {"units": "rad"}),
            "amplitude": (("y", "x"), np.abs(field)),
            "weight_real": ("mode", weights.real.copy()),
            "weight_imag": ("mode", weights.imag.copy()),
        },
        {
            "y": ("y", across, position),
            "x": ("x", across, position),
            "mode": np.arange(weights.size),
            "row_frequency": ("mode", correction.frequencies[:, 0], frequency),
            "column_frequency": ("mode", correction.frequencies[:, 1], frequency),
        },
        {
            key: int(value) if isinstance(value, bool) else value
            for key, value in attributes.items()
        },
    )
