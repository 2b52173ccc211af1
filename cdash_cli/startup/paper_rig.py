"""A rig like the paper's: a Mai Tai at 785 nm, a Meadowlark HSP1920, a PMT and a pick-off.

Copy this file, fit the constants to your bench, and run `cdash shell --startup` on the copy. The
paper names no acquisition board and no attenuator: here they are an NI board and a Pockels cell.
This file has not been run against the hardware.
"""

from slmsuite.hardware.slms.meadowlark import Meadowlark

from devices import SoftLaserPower, SoftPhotodiode, SoftPMT
from devices.drivers import (
    MaiTai,
    NiAnalogInput,
    NiAnalogOutput,
    NiCounter,
    pockels_cell,
    slmsuite_slm,
    strict_slmsuite,
)

MAI_TAI_PORT = "COM3"
BOARD = "Dev1"
PHOTODIODE_WIRING = "DIFF"  # "RSE" if it is wired between the input and ground
# The vendor's table for your panel at 785 nm. It goes to the controller, and is no phase table of
# ours. Name the file: given None or a folder, slmsuite loads whichever .lut it finds.
CONTROLLER_LUT = r"C:\Program Files\Meadowlark Optics\LUT Files\your_serial_number_at785.lut"
FLATNESS_MAP = None
# Measure these two before the first sample: the limits mean nothing without them.
FULL_POWER = 200.0  # mW before the SLM
HALF_WAVE_VOLTS = 1.0
POWER_LIMITS = (0.0, 50.0)

mai_tai = MaiTai(MAI_TAI_PORT)
laser = SoftLaserPower(
    pockels_cell(
        NiAnalogOutput(f"{BOARD}/ao0", volts=(0, 2)),
        full_power=FULL_POWER,
        half_wave_volts=HALF_WAVE_VOLTS,
    ),
    limits=POWER_LIMITS,
    write_shutter=mai_tai.write_shutter,
)
# Dark first, since slmsuite blanks the panel as it opens it. Set a power before a run.
laser.shutter.put(0)
laser.set(POWER_LIMITS[0]).wait()

with strict_slmsuite():
    panel = Meadowlark(lut_path=CONTROLLER_LUT, wav_um=0.785)
slm = slmsuite_slm(
    panel,
    pattern_size=400,
    power_fraction=0.2,
    grating_period=10,
    settle_time=0.003,
    flatness_map=FLATNESS_MAP,
)
pmt = SoftPMT(NiCounter(f"{BOARD}/ctr0"), dwell=0.001)
photodiode = SoftPhotodiode(
    NiAnalogInput(f"{BOARD}/ai0", terminal_config=PHOTODIODE_WIRING),
    dwell=0.001,
    units="V",
    saturation=10,
)
