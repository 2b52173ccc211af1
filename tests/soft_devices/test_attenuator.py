import numpy as np
import pytest
from ophyd.utils import LimitError
from scipy.io import savemat

from devices import AttenuatorTable, SoftLaserPower, read_attenuator_table


def cell(volts):
    return 200 * np.sin(np.pi / 2 * (volts + 0.2) / 1.6) ** 2


def plate(angle):
    return 200 * np.sin(np.radians(2 * (angle - 70))) ** 2


@pytest.mark.parametrize("limits", [(0, 50), (2, 50), (10, 150)])
@pytest.mark.parametrize(
    ("law", "settings", "unit"),
    [
        (cell, np.linspace(-0.2, 1.3, 61), None),
        (cell, np.linspace(-1, 2, 121), "V"),
        (plate, np.arange(70.0, 116), None),
        (lambda angle: plate(angle + 70), np.arange(0.0, 46), None),
        (plate, np.arange(25.0, 71), "deg"),
        (plate, np.arange(0.0, 360), "deg"),
    ],
)
def test_the_power_asked_for_is_the_power_given(law, settings, unit, limits):
    written = []
    noise = np.random.default_rng(0).normal(1, 0.002, settings.size)
    table = AttenuatorTable(settings, noise * law(settings), unit)
    laser = SoftLaserPower(
        written.append, limits=limits, attenuator_table=table, read_power=lambda: written[-1]
    )
    for power in np.linspace(*limits, 12):
        laser.set(power).wait()
        assert law(written[-1]) == pytest.approx(power, rel=0.01, abs=0.1)
        assert laser.position == pytest.approx(power, abs=1e-9)
    laser.shutter.put(0)
    assert law(written[-1]) < 1e-9
    laser.attenuator_table.put(laser.attenuator_table.get())
    laser.shutter.put(1)
    assert law(written[-1]) == pytest.approx(limits[1], rel=0.01)


def test_nothing_beyond_a_table_of_volts_is_written():
    written, volts = [], np.linspace(-0.1, 0.2, 7)
    table = AttenuatorTable(volts, cell(volts), "V")
    laser = SoftLaserPower(written.append, limits=(0, 50), attenuator_table=table)
    assert laser.limits == (0, cell(0.2))
    with pytest.raises(LimitError):
        laser.set(40)
    laser.set(0).wait()
    assert (written, laser.position) == ([-0.1], cell(-0.1))
    with pytest.raises(ValueError, match="takes V"):
        laser.attenuator_table.put(None)
    with pytest.raises(ValueError, match="outside the laser's limits"):
        SoftLaserPower(print, limits=(0, 1), attenuator_table=table)


def test_settings_far_above_their_powers_are_not_taken_for_powers():
    table = AttenuatorTable([0, 20, 45], [0, 0.08, 0.2])
    assert SoftLaserPower(print, limits=(0, 50), attenuator_table=table).limits == (0, 0.2)


def test_the_names_of_matlab_variables_give_the_units(tmp_path):
    savemat(tmp_path / "power.mat", {"powerW": [0, 0.08, 0.2], "angleDeg": [0.0, 20, 45]})
    table = read_attenuator_table(tmp_path / "power.mat")
    assert (table.setting.tolist(), table.unit) == ([0, 20, 45], "deg")
    np.testing.assert_allclose(table.power, [0, 80, 200])


@pytest.mark.parametrize(
    ("header", "row", "scale", "unit"),
    [
        ("setting,power", "{},{}", 1, None),
        ("", "{} {}", 1, None),
        ("Voltage (V),Power (mW)", "{},{}", 1, "V"),
        ("Power [W] at 920 nm;Angle [°]", "{1};{0}", 1e-3, "deg"),
        ("U/V\tP/µW", "{}\t{}", 1e3, "V"),
        ("Voltage,Power in watts", "{},{}", 1e-3, "V"),
        ("volts,power (m W)", "{},{}", 1, "V"),
        ("volts,power (W)\n-,-", "{},{}", 1e-3, "V"),
        ("", "{} V  {} W", 1e-3, "V"),
        ("power_W,volts", "{1},{0}", 1e-3, "V"),
        ("angle,power\ndeg,W", "{},{}", 1e-3, "deg"),
        ("HWP angle (deg)   laser power (W)", "{}   {}", 1e-3, "deg"),
        ("# Pockels voltage (V) laser power (W)", "{} {}", 1e-3, "V"),
        ("laser power (W)  HWP angle", "{1} {0}", 1e-3, "deg"),
        ("voltage (V),power (W)\n# measured 3 May, morning", "{},{}", 1e-3, "V"),
        ("# angle,power\n# deg,W\n# 920 nm, offset subtracted", "{},{}", 1e-3, "deg"),
        ("angle,power\ndeg,W\nHWP,920 nm", "{},{}", 1e-3, "deg"),
        ("Power, against angle\nangle,power (mW)", "{},{}", 1, "deg"),
        ("Mai Tai, 2 W\nangle,power", "{},{}", 1, "deg"),
        ("theta   power (W)\n# measured today", "{}   {}", 1e-3, None),
        ("# power (mW),angle\n# set by hand, power meter B", "{1},{0}", 1, "deg"),
        ("# angle power\n# deg W", "{} {}", 1e-3, "deg"),
        ("angleDeg,powerW", "{},{}", 1e-3, "deg"),
        ("angleDeg,powermW", "{},{}", 1, "deg"),
        ("angle,power w/o objective mW", "{},{}", 1, "deg"),
        ("angle,Power (25x/1.05 W) [mW]", "{},{}", 1, "deg"),
        ("wavelength (nm),angle,power (mW)", "920,{},{}", 1, "deg"),
        ("measured power (mW),set power (mW)", "{1},{0}", 1, None),
    ],
)
def test_a_file(tmp_path, header, row, scale, unit):
    rows = [row.format(setting, power * scale) for setting, power in ((0, 0), (10, 8), (50, 60))]
    (path := tmp_path / "power.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
    table = read_attenuator_table(path)
    assert (table.setting.tolist(), table.unit) == ([0, 10, 50], unit)
    np.testing.assert_allclose(table.power, [0, 8, 60])
    written = []
    SoftLaserPower(written.append, limits=(0, 50), attenuator_table=str(path)).set(4).wait()
    assert written == [pytest.approx(5)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("volts,power (dBm)\n0,0\n1,20\n", "'dbm'"),
        ("volts,transmission (%)\n0,0\n1,100\n", "'%'"),
        ("angle,photodiode (V)\n0,0\n45,5\n", "'v'"),
        ("0 V 0 mW\n1 V 900 mW\n2 V 1.2 W\n", "one unit"),
        ("setting,power\n0,50\n20,20\n45,0\n", "unit"),
        ("angle,power\n0,0\n5,9\n10,1\n45,50\n", "does not rise steadily"),
        ("angle,power\n354,0\n357,2\n0,9\n3,19\n6,33\n", "no points between 354 and 6 deg"),
        ("# measured 3 May, morning\n0,0\n45,50\n", "unclear whether"),
        ("Power calibration of the cell\n0 0\n1 50\n", "unclear whether"),
        ("HWP angle (deg) power\n0 0\n45 50\n", "unclear whether"),
        ("Power, against angle\nHWP,power (mW)\n0,0\n45,50\n", "could be its header"),
        ("laser power (W) HWP\n0 0\n0.2 45\n", "unclear whether"),
        ("angle deg power W\n0 0\n45 0.2\n", "speaks of 'w'"),
        ("# All powers are in watts\nangle,power\n0,0\n45,0.2\n", "speaks of 'w'"),
        ("angle,P,power std\n0,0,0\n45,50,1\n", "uncertainties"),
        ("angle,sample (mW),pick-off power (mW)\n0,0,0\n45,50,5\n", "could be the power"),
        ("wavelength,angle,power\n800,0,0\n800,45,50\n920,5,1\n920,40,45\n", "one wavelength"),
        ("angle,power\n0,0\n45,50\n0,0\n45,12\n", "rows for 45 differ"),
    ],
)
def test_an_unclear_file_names_the_cause(tmp_path, text, cause):
    (tmp_path / "power.csv").write_text(text)
    with pytest.raises(ValueError, match=f"power.csv: .*{cause}"):
        read_attenuator_table(tmp_path / "power.csv")


@pytest.mark.parametrize("first", [0, 15])
@pytest.mark.parametrize("null", [15.5, 17, 18.2, 19.5])
def test_a_null_between_two_rows_is_found(null, first):
    def milliwatts(angle):
        return 4000 * np.sin(np.radians(2 * (np.asarray(angle) - null))) ** 2 + 2

    angles, written = np.arange(first, 91, 5), []
    table = AttenuatorTable(angles, milliwatts(angles).round(), "deg")
    laser = SoftLaserPower(written.append, limits=(0, 100), attenuator_table=table)
    asked = [10, 14, 22, 26, 30, 35, 40, 45]
    for power in asked:
        laser.set(power).wait()
    assert np.all(np.diff(milliwatts(written)) > 0)
    assert milliwatts(written) == pytest.approx(asked, rel=0.2, abs=3)
    laser.attenuator_table.put(laser.attenuator_table.get())
    laser.set(asked[-1]).wait()
    assert written[-1] == pytest.approx(written[-2])
    laser.shutter.put(0)
    assert milliwatts(written[-1]) < 2.5


def mat_element(kind, *parts):
    data = b"".join(parts)
    return np.array([kind, len(data)], "<u4").tobytes() + data + bytes(-len(data) % 8)


def mat_numbers(kind, *numbers):
    return mat_element(kind, np.array(numbers, "<u4").tobytes())


# An opaque variable, which is how MATLAB saves a table or a fit.
MAT_OBJECT = mat_element(
    14,
    mat_numbers(6, 17, 0),
    *(mat_element(1, text) for text in (b"curve", b"MCOS", b"cfit")),
    mat_element(
        14,
        mat_numbers(6, 13, 0),
        mat_numbers(5, 6, 1),
        mat_element(1),
        mat_numbers(6, 0xDD000000, 2, 1, 1, 1, 1),
    ),
)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "extras",
    [
        {"p": [200.0, 0.1]},
        {"powerFit": [1.0, 70, 190]},
        {"angle_fit": np.arange(46.0), "power_fit": np.arange(46.0), "covariance": np.eye(2)},
    ],
)
def test_a_fit_and_an_object_beside_the_columns_are_left_out(tmp_path, extras, compressed):
    path = tmp_path / "plate.mat"
    columns = {"angle": [0.0, 20, 45], "power": [0.0, 80, 200]}
    savemat(path, extras | columns, do_compression=compressed)
    path.write_bytes(path.read_bytes() + MAT_OBJECT)
    table = read_attenuator_table(path)
    assert (table.setting.tolist(), table.power.tolist()) == ([0, 20, 45], [0, 80, 200])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le"])
def test_microwatts_stay_microwatts_in_any_encoding(tmp_path, encoding):
    (tmp_path / "power.csv").write_text("angle °,power µW\n0,0\n45,5000\n", encoding=encoding)
    assert read_attenuator_table(tmp_path / "power.csv").power.tolist() == [0, 5]
