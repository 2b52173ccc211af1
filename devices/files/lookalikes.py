"""Files that come with a panel and look like a phase table, but hold no phases."""

import re

import numpy as np

from ..hologram.curves import NOISE_ALLOWED, Floats

_MEASURE = "The calibrate plan measures the phase that the panel really gives"
_CONTROLLER = (
    "It holds no phases. It goes into the controller, with the vendor's software, and is right "
    f"only for the panel and the wavelength that it was made for. {_MEASURE}"
)
_INTENSITY = re.compile(r"intens|power|count|signal|transm|reflect|diode|adu")
_DRIVE = re.compile(r"volt|drive|dac|code")


def refuse_lookalike(values: Floats, name: str, *, is_lut: bool, is_alone: bool) -> None:
    """Raise if `values`, in the order of their grey levels, are something other than phases.

    `name` is their column's and gives no unit of phase. `is_alone` says that it is the only one.
    """
    whole = np.array_equal(values, np.round(values))
    # Whole numbers against every grey level, in a .lut file or too large for degrees.
    are_codes = whole and len(values) >= 256 and (is_lut or is_alone or values.max() > 1000)
    if are_codes and not np.ptp(values):
        raise ValueError(
            f"every grey level has the same drive code, {values[0]:g}, as after a calibration that "
            "failed. A controller with this table modulates nothing: do not load it"
        )
    if _INTENSITY.search(name) or (not is_lut and _rises_and_falls_smoothly(values)):
        raise ValueError(
            "it looks like an intensity sweep: a detector's reading at each grey level, which "
            f"rises and falls with the phase. It holds no phases. {_MEASURE}"
        )
    if are_codes and np.abs(values - np.linspace(values[0], values[-1], len(values))).max() <= 1:
        raise ValueError(
            f"it is an uncalibrated {_kind(is_alone)}: its drive codes lie on a straight line, and "
            "a liquid crystal's phase does not follow its drive in a straight line. It holds no "
            f"phases. Get the table for your panel and wavelength from the vendor. {_MEASURE}"
        )
    if are_codes or _DRIVE.search(name):
        raise ValueError(f"it looks like a {_kind(is_alone)} of drive codes. {_CONTROLLER}")


def _kind(is_alone: bool) -> str:
    if is_alone:
        return "controller look-up table, in one column"
    return "Meadowlark controller look-up table"


def _rises_and_falls_smoothly(values: Floats) -> bool:
    """A wrapped phase turns back too, but by jumps."""
    noise = 2 * NOISE_ALLOWED * np.ptp(values)
    falls = np.max(np.maximum.accumulate(values) - values)
    rises = np.max(values - np.minimum.accumulate(values))
    return bool(min(rises, falls) > noise and np.abs(np.diff(values)).max() < np.ptp(values) / 2)
