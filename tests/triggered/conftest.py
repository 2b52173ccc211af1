import pytest

from sim_devices.triggered import TriggeredRig

SMALL = {"shape": (72, 80), "pattern_size": 64, "grating_period": 4, "shot_noise": False}


@pytest.fixture
def make_rig():
    rigs = []

    def make(**options):
        rigs.append(TriggeredRig(**SMALL | options))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.close()


@pytest.fixture
def rig(make_rig):
    return make_rig()
