import numpy as np
import pytest
from bench import SIZE, Bench
from bluesky.preprocessors import stage_wrapper
from ophyd import Component, Device, DeviceStatus, Signal, Staged

from cdash_plans import cdash
from devices import CameraRegion, DeviceError

OFFSET = 100


class Camera(Device):
    """Sees the bench's focal plane, where the whole frame's sum does not depend on the phase."""

    image = Component(Signal, value=np.zeros((SIZE, SIZE)))

    def trigger(self):
        assert self._staged == Staged.yes
        focus = np.fft.fftshift(np.fft.fft2(self.bench.field * self.bench.screen)) / SIZE**2
        self.image.put(OFFSET + 1e4 * self.bench.light * np.abs(focus) ** 2)
        status = DeviceStatus(self)
        status.set_finished()
        return status


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_correction_moves_the_light_into_the_region(RE, wrapped):
    camera = Camera(name="camera")
    camera.bench = bench = Bench()
    row, column = SIZE // 2 + 1, SIZE // 2
    region = CameraRegion(camera, (row, column, 1, 1), dark_level=OFFSET)
    devices = {"photodiode": bench.photodiode, "laser": bench.laser}
    plan = cdash(region, bench.slm, **devices, num_modes=21, nonlinearity=1)
    result = RE(stage_wrapper(plan, [camera]) if wrapped else plan).plan_result
    focus = np.abs(np.fft.fftshift(np.fft.fft2(bench.field * bench.screen))) ** 2
    assert result.outcome.verdict == "corrected" and focus[row, column] > 0.6 * focus.sum()
    assert camera._staged == Staged.no


def reading(region):
    region.trigger().wait()
    return region.value.get()


def test_the_mean_of_the_region_unless_a_pixel_saturates():
    frame = np.arange(20, dtype=np.uint8).reshape(4, 5) + 230
    region = CameraRegion(lambda: frame, (1, 2, 2, 3), saturation=245)
    assert (reading(region), region.in_range) == (240.5, True)
    region.top.set(2).wait()
    assert (reading(region), region.in_range) == (249, False)
    assert region.read_configuration()["camera_region_top"]["value"] == 2


@pytest.mark.parametrize("region", [(0, 0, 0, 1), (-1, 0, 1, 1), (0.5, 0, 1, 1), (1, 2), 3])
def test_a_bad_region(region):
    with pytest.raises(ValueError, match="region"):
        CameraRegion(lambda: np.ones((4, 4)), region)


@pytest.mark.parametrize(
    ("camera", "words"),
    [
        (lambda: np.ones((4, 3)), "beyond the frame of 4x3"),
        (lambda: np.ones((4, 4, 3)), "rows and columns alone"),
        (Signal(name="total", value=1.0), "total reads 0 images"),
    ],
)
def test_a_frame_that_does_not_fit(camera, words):
    with pytest.raises(DeviceError, match=words):
        reading(CameraRegion(camera, (0, 0, 4, 4)))
