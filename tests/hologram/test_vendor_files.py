"""The files that come with panels, and those that NumPy, MATLAB and Excel write."""

import pickle

import numpy as np
import openpyxl
import pytest
from PIL import Image
from scipy.io import savemat

from cdash_plans import Wavefront
from devices import FlatnessMap, PhaseTable, SoftSLM, read_flatness_map, read_phase_table
from devices.hologram import Encoder, Encoding

GREY = np.arange(256)
PHASE = 6.5 * (GREY / 255) ** 1.2
TABLE = np.c_[GREY, PHASE]


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(path)


SAVERS = {
    "matrix.npy": lambda path: np.save(path, TABLE),
    "rows.npy": lambda path: np.save(path, TABLE.T),
    "swapped.npy": lambda path: np.save(path, TABLE[:, ::-1]),
    "phases.npy": lambda path: np.save(path, PHASE),
    "records.npy": lambda path: np.save(path, np.rec.fromarrays([PHASE, GREY], names="phase,grey")),
    "matrix.npz": lambda path: np.savez(path, TABLE),
    "named.npz": lambda path: np.savez_compressed(path, phase_rad=PHASE, gray=GREY, nm=785),
    "matrix.mat": lambda path: savemat(path, {"t": TABLE, "note": "785 nm"}),
    "struct.mat": lambda path: savemat(path, {"lut": {"phase": PHASE, "grey": GREY}}),
    "sheet.xlsx": lambda path: workbook(
        path, [["SLM 5812"], [], [None, "Grey", "Phase (rad)"], *([None, *row] for row in TABLE)]
    ),
    "phases.txt": lambda path: np.savetxt(path, PHASE, header="phase (rad)"),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_table_reads_the_same_from_any_program(tmp_path, name):
    SAVERS[name](tmp_path / name)
    table = read_phase_table(tmp_path / name, "radians")
    np.testing.assert_array_equal(table.grey, GREY)
    np.testing.assert_allclose(table.phase, PHASE, rtol=1e-14)


class Payload:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


REFUSED = {
    "objects.npy": (lambda path: np.save(path, np.array([Payload()])), "plain numbers"),
    "objects.npz": (lambda path: np.savez(path, np.array([Payload()])), "plain numbers"),
    "table.pkl": (lambda path: path.write_bytes(pickle.dumps(Payload())), "pickle"),
    "two.npz": (lambda path: np.savez(path, a=TABLE, b=TABLE), r"a \(256, 2\), b"),
    "gap.npy": (lambda path: np.save(path, TABLE * [1, np.nan]), "finite"),
    "short.npy": (lambda path: np.save(path, PHASE[:100]), "one column of 100"),
    "new.mat": (lambda path: path.write_bytes(b"MATLAB 7.3 MAT-file"), "-v7"),
    "two.xlsx": (lambda path: workbook(path, TABLE.tolist(), TABLE.tolist()), "keep one"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_an_unclear_file_names_the_cause(tmp_path, name):
    save, cause = REFUSED[name]
    save(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        read_phase_table(tmp_path / name, "radians")


@pytest.mark.parametrize("name", ["matrix.npy", "named.npz", "matrix.mat", "sheet.xlsx"])
def test_a_truncated_file(tmp_path, name):
    SAVERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cannot be read as"):
        read_phase_table(path, "radians")


@pytest.mark.parametrize("header", ["phase (rad),grey", ""])
def test_grey_against_phase(tmp_path, header):
    phase = np.linspace(0, 6.28, 64)
    columns = np.c_[phase, 217 * (phase / 6.28) ** 0.9]
    np.savetxt(tmp_path / "inverse.csv", columns, "%.4f", ",", header=header, comments="")
    inverse = read_phase_table(tmp_path / "inverse.csv", "radians").inverse(8)
    np.testing.assert_allclose(inverse, 217 * (np.arange(8) / 8) ** 0.9, atol=0.6)


SWEEP = 1500 * np.sin(GREY / 45) ** 2
LOOKALIKES = {
    "constant.lut": (np.c_[GREY, 0 * GREY + 4095], "same drive code, 4095.*do not load"),
    "linear.lut": (np.c_[GREY, 8 * GREY], "uncalibrated"),
    "slm5812.lut": (np.c_[GREY, 700 + GREY**2 // 30], "controller look-up table of drive codes"),
    "panel.blt": (400 + GREY**2 // 300, "controller look-up table, in one column"),
    "counts.csv": (np.c_[GREY, SWEEP.round()], "intensity sweep"),
    "volts.csv": (np.c_[GREY, SWEEP / 300][::8], "intensity sweep"),
}


@pytest.mark.parametrize("name", LOOKALIKES)
@pytest.mark.parametrize("unit", [None, "degrees"])
def test_a_file_without_phases_is_named_for_what_it_is(tmp_path, name, unit):
    values, cause = LOOKALIKES[name]
    np.savetxt(tmp_path / name, values, "%g")
    with pytest.raises(ValueError, match=cause) as refusal:
        read_phase_table(tmp_path / name, unit)
    assert "linear" not in str(refusal.value).split(": ", 1)[1]


Y, X = np.mgrid[:100, :120]
WAVES = ((Y - 40) ** 2 + (X - 60) ** 2) / 1500


def frame_with(**calibrations):
    slm = SoftSLM(len, WAVES.shape, pattern_size=80, grating_period=8, name="slm", **calibrations)
    slm.set(Wavefront.uniform()).wait()
    return slm, slm.frame.astype(int)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("wraps_at", "two_pi"), [(256, 256), (217, 217), (256, 217)])
def test_a_vendors_map_is_added_in_grey_levels(tmp_path, sign, wraps_at, two_pi):
    Image.fromarray((WAVES % 1 * wraps_at).astype(np.uint8)).save(path := tmp_path / "map.bmp")
    table = PhaseTable([0, 255], [0, sign * 2 * np.pi * 255 / two_pi])
    slm, flattened = frame_with(phase_table=table, flatness_map=path)
    added = flattened - frame_with(phase_table=table)[1]
    assert np.abs((added / two_pi - WAVES + 0.5) % 1 - 0.5).max() < 2.1 / two_pi

    # The same holds for a run's record, and for a table that comes later.
    record = {name: slm.encoding.recorded(name) for name in vars(slm.encoding)}
    stored = Encoder(Encoding.from_record(record)).frame(Wavefront.uniform())
    np.testing.assert_array_equal(stored, flattened)
    slm, _ = frame_with(phase_table=PhaseTable(table.grey, -table.phase), flatness_map=path)
    slm.phase_table.put(table)
    slm.set(Wavefront.uniform()).wait()
    np.testing.assert_array_equal(slm.frame, flattened)


def test_a_map_of_phases_keeps_its_sign_on_a_falling_panel():
    table = PhaseTable([0, 255], [0, -2 * np.pi * 255 / 256])
    flattened = frame_with(phase_table=table, flatness_map=FlatnessMap(2 * np.pi * WAVES))[1]
    added = flattened - frame_with(phase_table=table)[1]
    assert np.abs((added / 256 + WAVES + 0.5) % 1 - 0.5).max() < 2 / 256


def test_a_map_that_never_wraps_has_the_usual_levels(tmp_path):
    grey = np.pad((20 * WAVES).astype(np.uint8), 5)
    Image.fromarray(grey).save(tmp_path / "map.bmp")
    assert read_flatness_map(tmp_path / "map.bmp").levels == 256


@pytest.mark.parametrize(("corner", "mark"), [("Y/X", ","), ("", ";"), ("Y/X", "\t")])
def test_santecs_csv(tmp_path, corner, mark):
    grey = (WAVES % 1 * 1024).astype(int)
    rows = [[corner, *range(120)], *([y, *row] for y, row in enumerate(grey))]
    lines = [mark.join(map(str, row)) + "\n" for row in rows]
    (path := tmp_path / "map.csv").write_text("".join(lines))
    np.testing.assert_array_equal(read_flatness_map(path).waves * 1024, grey)
    for broken, cause in ((lines[:5] + lines[6:], "missing"), ([*lines, "100,3"], "line 102")):
        path.write_text("".join(broken))
        with pytest.raises(ValueError, match=cause):
            read_flatness_map(path)
    np.savetxt(path, grey, "%d", mark)
    with pytest.raises(ValueError, match="levels="):
        read_flatness_map(path)
    np.testing.assert_array_equal(read_flatness_map(path, 1024).waves * 1024, grey)


def test_hamamatsus_792_columns_on_a_display_of_800(tmp_path, caplog):
    grey = np.random.default_rng(0).integers(256, size=(600, 792), dtype=np.uint8)
    Image.fromarray(grey).save(path := tmp_path / "map.bmp")
    slm = SoftSLM(len, (600, 800), flatness_map=path, name="slm")
    np.testing.assert_array_equal(slm.encoding.flatness_map.waves[:, :792] * 256, grey)
    assert "padded with 8 columns on the right" in caplog.text
    with pytest.raises(ValueError, match="pad or crop"):
        SoftSLM(len, (600, 820), flatness_map=path, name="slm")
