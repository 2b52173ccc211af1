"""The main job as a user gets it: from a built package, away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from PIL import Image

ROOT = Path(__file__).parents[2]
PACKAGES = ("cdash_plans", "devices", "sim_devices", "cdash_cli")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--quiet")

SECOND_PROCESS = """if True:
    import sys
    import numpy as np
    from databroker.queries import Key
    import cdash_plans
    from cdash_plans import load_correction, open_store, replay
    assert cdash_plans.__file__.startswith(sys.argv[1])
    with open_store("runs") as store:
        (run,) = store.catalog.search(Key("sample") == "simulated dye layer").values()
        assert run.primary.read()["mode"].size == 3 * 256 - 1
        assert np.array_equal(replay(run).weights, load_correction(run).weights)
        assert load_correction(run).geometry["pattern_size"] == 400
        print(run.correction.read()["enhancement"].item())
"""


def python(*arguments, site=None, cwd=None):
    environment = {**os.environ, "PYTHONPATH": str(site or "")}
    environment.pop("CDASH_STORE", None)
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_demo_from_a_wheel(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for package in PACKAGES:
        shutil.copytree(ROOT / package, source / package, ignore=shutil.ignore_patterns("__pyc*"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    sources = {p.relative_to(source).as_posix() for p in source.glob("*/**/*") if p.is_file()}
    python("-m", "pip", "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert sources - set(archive.namelist()) == set()
    python("-m", "pip", "install", *OFFLINE, "--target", site, wheel)

    assert "The signal rose" in python("-m", "cdash_cli", "demo", site=site, cwd=tmp_path)
    assert float(python("-c", SECOND_PROCESS, site, site=site, cwd=tmp_path)) >= 10
    (picture,) = (tmp_path / "runs").glob("report-*.png")
    with Image.open(picture) as image:
        assert image.size == (1200, 700)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_the_demo_from_a_git_url(tmp_path):
    site = tmp_path / "site"
    python("-m", "pip", "install", *OFFLINE, "--target", site, f"git+{ROOT.as_uri()}")
    assert any(site.glob("*/cdash*"))
    arguments = ("demo", "--modes", "30", "--iterations", "1")
    assert "The signal rose" in python("-m", "cdash_cli", *arguments, site=site, cwd=tmp_path)
