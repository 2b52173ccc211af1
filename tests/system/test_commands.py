import csv
import json
import re

import h5py
import numpy as np
import pytest
from bench import Bench
from bluesky.plans import count
from ophyd import Signal
from PIL import Image
from processes import finish, start_python

from cdash_cli.main import main
from cdash_plans import open_store, replay
from devices import FlatnessMap, PhaseTable


@pytest.fixture
def cdash(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CDASH_STORE", raising=False)

    def run(*arguments, status=0):
        assert main(arguments) == status
        output = capsys.readouterr()
        return output.err if status else output.out

    return run


@pytest.fixture
def store(tmp_path, RE):
    with open_store(tmp_path / "runs") as store:
        RE.subscribe(store)
        yield store


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_runs_and_replay(cdash, store, RE):
    RE(Bench().plan(md={"sample": "Gehirn\n\x1b[2J ü"}))
    RE(count([Bench().pmt], md={"sample": "other"}))
    lines = cdash("runs").splitlines()
    assert len(lines) == 3
    assert r"sample=Gehirn\n\x1b[2J ü" in lines[1]
    assert "the signal rose" in lines[1]
    _, only = cdash("runs", "--where", "sample=other").splitlines()
    assert only.split()[:2] == ["2", store.find(2).uid[:8]]
    assert "replayed 17 of 17" in cdash("replay", store.find(1).uid[:8])
    assert "replayed 5 of 17" in cdash("replay", "1", "--measurement", "5")
    assert "holds no correction" in cdash("replay", "last", status=1)
    assert "no scan id or uid matches '9'" in cdash("replay", "9", status=1)


def test_a_mistyped_store_is_not_made(cdash, tmp_path):
    assert "no store in rnus" in cdash("runs", "--store", "rnus", status=1)
    assert "num_modes" in cdash("demo", "--modes", "0", status=1)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("bits", [8, 10])
def test_export_gives_the_frame_that_was_shown(cdash, store, RE, tmp_path, bits):
    bench = Bench(
        bit_depth=bits,
        flatness_map=FlatnessMap(np.indices((40, 48)).sum(axis=0) / 30),
        phase_table=PhaseTable([0, 100 << bits - 8, 2**bits - 1], [0, 2.4, 6.3]),
    )
    bench.hooks["pmt"] = lambda call: 100 + call % 7
    result = RE(bench.plan()).plan_result
    cdash("export", "last", "--out", "out")
    out = tmp_path / "out"
    np.testing.assert_array_equal(np.asarray(Image.open(out / "panel.png")), bench.frames[-1])
    np.testing.assert_array_equal(np.load(out / "field.npy"), result.field(32))
    last = read_csv(out / "measurements.csv")[-1]
    assert complex(float(last["weight_real"]), float(last["weight_imag"])) == result.weights[-1]
    assert len(read_csv(out / "phase_steps.csv")) == 51
    cdash("export", "last", "--out", "out", "--measurement", "3")
    np.testing.assert_array_equal(np.load(out / "field.npy"), replay(store.find(), 3).field(32))


def test_users_text_stays_text_in_exports(cdash, store, RE, tmp_path):
    signals = [Signal(name="=name", value="@SUM(A1) ü"), Signal(name="offset", value=-1.5)]
    RE(count(signals, md={"sample": "=1+1 脳"}))
    cdash("export", "last", "--out", "out")
    assert read_csv(tmp_path / "out/measurements.csv") == [
        {"'=name": "'@SUM(A1) ü", "offset": "-1.5"}
    ]
    assert json.loads((tmp_path / "out/run.json").read_bytes())["start"]["sample"] == "=1+1 脳"


def test_a_broken_startup_file_names_its_line(cdash, tmp_path):
    (tmp_path / "rig.py").write_text("pmt = 1\nslm = missing\n")
    assert "rig.py, line 2: NameError" in cdash("shell", "--startup", "rig.py", status=1)
    (tmp_path / "rig.py").write_text("pmt = 1\n")
    assert "must define slm" in cdash("shell", "--startup", "rig.py", status=1)


def test_compare_and_hdf5(cdash, store, RE, tmp_path):
    results = [RE(Bench().plan(num_modes=modes)).plan_result for modes in (5, 9)]
    header, *rows, _, picture = cdash("compare", "1", "last").splitlines()
    column = header.index("enhancement")
    assert [row[column:].split()[0] for row in rows] == [f"{r.enhancement:.3g}" for r in results]
    assert picture == "Picture: comparison.png" and Image.open(tmp_path / "comparison.png").width
    assert "no run -3" in cdash("compare", "-1", "-3", status=1)
    cdash("export", "1", "--hdf5", "one.h5")
    with h5py.File(tmp_path / "one.h5") as file:
        assert file["correction"].attrs["enhancement"] == results[0].enhancement


SESSION = """
rig = dict(pmt=pmt, slm=slm, photodiode=photodiode, laser=laser)
RE(cdash(**rig, strategy="plain", num_modes=9, num_iterations=1))
print('modes', replay(db[-1]).weights.size, 'rows', db[-1].primary.read()['mode'].size)
report(db[-1])
checkup = RE(check_microscope(**rig, num_modes=9))
RE(cdash(**rig, num_modes=-1))
pause = lambda _, event: event["seq_num"] == 5 and RE.loop.create_task(RE._request_pause_coro())
RE(cdash(**rig), {"event": pause})
RE.abort()
laser.shutter.put(1); RE(cdash(pmt, slm), {"event": pause})
RE.abort()
print("my own mistake:"); 1 + len(int("nine"))
"""


def test_a_session_in_the_shell(tmp_path):
    code = "import sys; sys.stderr = sys.stdout; from cdash_cli.main import main; sys.exit(main())"
    environment = dict.fromkeys(("IPYTHONDIR", "TMPDIR"), str(tmp_path))
    shell = start_python(code, "shell", "--store", tmp_path, env=environment)
    output, mine = finish(shell, SESSION).split("my own mistake:", 1)
    for words in (
        "The microscope is SIMULATED",
        "RE(calibrate(pmt",
        "RE(check_microscope(pmt",
        "modes 9 rows 8",
        f"the picture is in {tmp_path}",
        "ok      light",
        "ValueError: num_modes must be",
        "Paused. RE.resume()",
    ):
        assert words in output
    assert re.findall("The shutter .*?(close|OPEN)", output) == 2 * ["close"] + 2 * ["OPEN"]
    assert "Traceback" not in output and "Traceback" in mine
