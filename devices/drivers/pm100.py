"""The Thorlabs PM100 power meters, through PyMeasure."""

import math
import warnings
from typing import Any

from cdash_plans.checks import real_number, whole_number

from .extras import import_extra

# SCPI's stand-ins for infinity and NaN are 9.9e37 and 9.91e37.
_OVER_RANGE = 9e37


class PM100:
    """Reads milliwatts, for `SoftPhotodiode`.

    Parameters
    ----------
    resource
        The meter's VISA name.
    wavelength
        In nanometres. By default the meter keeps its own.
    averages
        The meter's samples in one reading, about 3 ms each. None keeps what it was left with.
    **options
        For PyMeasure's adapter, such as `visa_library`.
    """

    def __init__(
        self,
        resource: str,
        *,
        wavelength: float | None = None,
        averages: int | None = 1,
        **options: Any,
    ) -> None:
        if averages is not None:
            averages = whole_number("averages", averages, 1)
        thorlabs = import_extra("pymeasure.instruments.thorlabs", "pm100")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "It is not known whether this device", FutureWarning)
            self.meter = meter = thorlabs.ThorlabsPM100USB(resource, **options)
        # The front panel may have left it in dBm.
        meter.write("SENS:POW:UNIT W")
        if averages is not None:
            meter.write(f"SENS:AVER:COUN {averages}")
        if wavelength is not None:
            # PyMeasure would clip it without a word.
            span = {"at_least": meter.wavelength_min, "at_most": meter.wavelength_max}
            meter.wavelength = real_number("wavelength", wavelength, **span)

    def __call__(self) -> float:
        watts = float(self.meter.power)
        return math.inf if watts > _OVER_RANGE else 1000 * watts

    def close(self) -> None:
        self.meter.adapter.close()
