"""The paper's Algorithm 1 as printed, with images and loops: the yardstick for the fast code."""

import numpy as np


def plane_wave(frequency, size):
    y, x = (np.indices((size, size)) - (size - 1) / 2) / size
    return np.exp(2j * np.pi * (frequency[0] * y + frequency[1] * x))


def wavefront_sensing(measure, modes, c1, iterations, steps, f, order, dash=False):
    def shown(field):
        return np.exp(1j * np.angle(field)) if dash else field

    size = len(modes[0])
    correction = np.full((size, size), c1, dtype=complex)
    old = np.zeros(len(modes), dtype=complex)
    old[0] = c1
    for i in range(iterations):
        for n in range(1 if i == 0 else 0, len(modes)):
            if not dash:
                correction -= old[n] * modes[n]
            gamma = np.sqrt(np.sum(np.abs(correction) ** 2)) / size
            weight = 0
            for p in range(1, steps + 1):
                phasor = np.exp(2j * np.pi * p / steps)
                field = np.sqrt(1 - f) * shown(correction / gamma) + np.sqrt(f) * modes[n] * phasor
                weight += measure(shown(field)) ** (1 / order) * phasor / steps
            correction += weight * modes[n]
            old[n] = weight + (old[n] if dash else 0)
    return old


def efficiency(depth, period, order=0):
    """The Fourier coefficient of one stepped tooth, summed term by term."""
    pixel = np.arange(period)
    terms = np.exp(2j * np.pi * np.multiply.outer(depth - order, pixel) / period)
    return np.abs(terms.mean(axis=-1) * np.sinc(order / period)) ** 2


def phi_slm(field, alpha, period, order=0):
    """The hologram's phase in radians, about the middle of the grey scale."""
    intensity = np.abs(field) ** 2
    for _ in range(3):
        intensity = np.clip(alpha * intensity / intensity.mean(), 0, 1)
    depth = np.linspace(order - np.sign(order) if order else 1, order, 100_001)
    eta = efficiency(depth, period, order)
    beta = np.interp(intensity, eta / eta[-1], depth)
    sawtooth = 2 * np.pi * (np.arange(field.shape[1]) % period - (period - 1) / 2) / period
    return np.mod(np.pi + np.angle(field) + beta * sawtooth, 2 * np.pi)
