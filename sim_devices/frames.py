"""Scanned images of a scene, whose focus changes across the field as the scatterer slides by."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import map_coordinates

from .optics.system import Field
from .scene import Scene

# The focus is worked out at this many places across the beam's footprint, and blended between.
_NODES_A_FOOTPRINT = 32
_MOST_VOXELS_APART = 32


def scan(
    scene: Scene, field: Field, z: float, y: NDArray[Any], x: NDArray[Any], bleaching: float
) -> NDArray[np.float64]:
    """The emission with the beam at each of the rising `y` and `x`, in micrometres.

    `bleaching` is the exposure at the peak of a perfect focus, in the time of one pixel. The
    scene is left aimed anywhere.
    """
    pitch = scene.system.pixel * scene.sample.wavelength
    step = scene.sample.footprint / _NODES_A_FOOTPRINT / pitch
    step = min(max(round(step), 4), _MOST_VOXELS_APART)
    nodes = [
        np.arange(math.floor(axis[0] / pitch / step), math.ceil(axis[-1] / pitch / step) + 1) * step
        for axis in (y, x)
    ]
    corner = np.array([nodes[0][0], nodes[1][0]]) - step
    emission = np.zeros([each[-1] - each[0] + 2 * step + 1 for each in nodes])
    side = len(scene.excitation(field).T)
    dye = scene.dye_around(z, corner - side // 2, np.add(emission.shape, side - 1))
    tent = 1 - np.abs(np.arange(-step, step + 1)) / step
    size = fft.next_fast_len(side + 2 * step, real=True)

    for node in itertools.product(*nodes):
        scene.aim(np.array([z, *np.multiply(node, pitch)]))
        excitation = scene.excitation(field).reshape(-1, side, side)
        top, left = node - corner - step
        seen = dye[:, top : top + side + 2 * step, left : left + side + 2 * step]
        product = fft.rfft2(seen, (size, size)) * fft.rfft2(excitation, (size, size)).conj()
        near = fft.irfft2(product.sum(axis=0), (size, size))[: len(tent), : len(tent)]
        emission[top : top + len(tent), left : left + len(tent)] += near * np.outer(tent, tent)

    rows, columns = y / pitch, x / pitch
    if bleaching:
        # Each voxel in the field meets all parts of the focus in turn.
        first = np.array([math.floor(rows[0]), math.floor(columns[0])])
        shape = np.array([math.ceil(rows[-1]), math.ceil(columns[-1])]) - first + 1
        visits = len(y) * len(x) / shape.prod()
        scene.fade(z, first, shape, bleaching * visits * excitation.sum(axis=(1, 2)))
    places = np.meshgrid(rows - corner[0], columns - corner[1], indexing="ij")
    image: NDArray[np.float64] = np.maximum(map_coordinates(emission, places, order=3), 0)
    return image
