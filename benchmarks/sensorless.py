"""Classic sensorless adaptive optics: a parabola through three points of each Zernike mode."""

import numpy as np

from cdash_plans import Wavefront
from sim_devices import SimulatedMicroscope

# Radial orders 2 to 6 without defocus, which in a volume only moves the focus.
_NOLL_INDICES = range(5, 29)
_BIAS = 0.8
_NUM_ROUNDS = 4


def correct(rig: SimulatedMicroscope, dose: float, rng: np.random.Generator) -> None:
    """Spread `dose` evenly over the points, and leave the result on the SLM.

    `rig` must be free of shot noise, which is added here, since a point need not be whole reads.
    """
    reads_a_point = dose / (3 * len(_NOLL_INDICES) * _NUM_ROUNDS)
    coefficients = dict.fromkeys(_NOLL_INDICES, 0.0)

    def log_signal(index: int, bias: float) -> float:
        wavefront = Wavefront.uniform(coefficients | {index: coefficients[index] + bias})
        try:
            rig.slm.set(wavefront).wait()
        except ValueError:  # It would not pass the iris, so it gives no light.
            return float(np.log(0.5))
        rig.pmt.trigger().wait()
        return float(np.log(rng.poisson(reads_a_point * rig.pmt.value.get()) + 0.5))

    for _ in range(_NUM_ROUNDS):
        for index in _NOLL_INDICES:
            low, middle, high = (log_signal(index, bias) for bias in (-_BIAS, 0, _BIAS))
            # Without a peak between the biases, go to the better of them.
            step = (high - low) / max(2 * (2 * middle - low - high), abs(high - low), 1e-9)
            coefficients[index] += _BIAS * step
    rig.slm.set(Wavefront.uniform(coefficients)).wait()
