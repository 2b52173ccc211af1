"""What piston's first weight does, in strong and in weak scattering, on 16x16 pixels."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cdash_plans.algorithm import PhaseStep, Settings, Wavefront, optimise
from sim_devices.optics import smooth_screen

SIZE = 16


def trace(
    phase: NDArray[np.float64], initial_weight: float, photons: float = 0
) -> NDArray[np.float64]:
    """A dye layer's signal after each mode measurement, where a perfect focus gives 1."""
    screen = np.exp(1j * phase) / SIZE**2

    def signal(shown: Wavefront | PhaseStep) -> float:
        return float(np.sum(np.abs(np.fft.fft2(shown.field(SIZE) * screen)) ** 4))

    signals = [signal(Wavefront.uniform())]
    settings = Settings(initial_weight=initial_weight, pattern_size=SIZE)
    rng = np.random.default_rng(0)

    def read(shown: Wavefront | PhaseStep) -> float:
        return rng.poisson(photons * signal(shown) / signals[0]) if photons else signal(shown)

    optimise(read, settings, lambda optimiser, _: signals.append(signal(optimiser.correction)))
    return np.array(signals)


def main(out: Path, quick: bool) -> None:
    seeds = range(2 if quick else 20)
    print("Signals are at the start, after the first iteration and at the end.")
    print("initial_weight | random phases: modes to 75 % | 0.7 rad | 0.3 rad | 0.3 rad, noisy")
    for weight in (0.03, 0.15, 0.4):
        screens = [np.random.default_rng(s).uniform(0, 2 * np.pi, (SIZE, SIZE)) for s in seeds]
        strong = np.mean([trace(screen, weight) for screen in screens], axis=0)
        cells = [str(weight), str(np.argmax(strong > 0.75))]
        for rms, photons in ((0.7, 0), (0.3, 0), (0.3, 1000)):
            screens = [smooth_screen(SIZE, rms, 0.08, np.random.default_rng(s)) for s in seeds]
            weak = np.mean([trace(screen, weight, photons) for screen in screens], axis=0)
            cells.append(", ".join(f"{weak[n]:.2f}" for n in (0, 255, -1)))
        print(" | ".join(cells), flush=True)
