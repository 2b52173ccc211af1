"""The main job as a user gets it: from a built package, away from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

ROOT = Path(__file__).parents[2]
PACKAGES = ("cdash_plans", "devices", "sim_devices", "cdash_cli")
PROJECT_FILES = ("setup.cfg", "pyproject.toml", "README.md", "LICENSE")
OFFLINE = ("--no-deps", "--no-index", "--no-build-isolation", "--quiet")

SECOND_PROCESS = """if True:
    import sys
    import numpy as np
    from databroker.queries import Key
    import cdash_plans
    from cdash_plans import load_correction, open_store, replay
    assert cdash_plans.__file__.startswith(sys.argv[1])
    with open_store("runs") as store:
        survey, run = store.catalog.search(Key("sample") == "simulated neurons").values()
        assert survey.primary.read()["frame"].shape == (1, 200, 200)
        assert run.primary.read()["mode"].size > 100
        assert np.array_equal(replay(run).weights, load_correction(run).weights)
        assert load_correction(run).geometry["pattern_size"] == 400
        print(run.correction.read()["enhancement"].item())
"""


def git(*arguments):
    subprocess.run(["git", *map(str, arguments)], cwd=ROOT, check=True)


def files_in(folder):
    paths = (path for package in PACKAGES for path in (folder / package).rglob("*"))
    return {p.relative_to(folder) for p in paths if p.is_file() and "__pycache__" not in p.parts}


def python(*arguments, site=None, cwd=None):
    environment = {**os.environ, "PYTHONPATH": str(site or "")}
    environment.pop("CDASH_STORE", None)
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_the_demo_from_a_git_url(tmp_path):
    """The repository holds what a commit of the working tree would, and pip builds a wheel."""
    repository, site = tmp_path / "repository", tmp_path / "site"
    git("init", "--quiet", repository)
    in_repository = ("--git-dir", repository / ".git", "--work-tree", ROOT)
    git(*in_repository, "add", "--", *PACKAGES, *PROJECT_FILES)
    author = ("-c", "user.name=test", "-c", "user.email=test@localhost")
    git(*in_repository, *author, "commit", "--quiet", "--no-gpg-sign", "--message", "All")
    python("-m", "pip", "install", *OFFLINE, "--target", site, f"git+{repository.as_uri()}")
    assert any(site.glob("*/cdash*"))
    assert files_in(site) == files_in(ROOT)

    assert "Corrected: the signal rose" in python(
        "-m", "cdash_cli", "demo", site=site, cwd=tmp_path
    )
    assert float(python("-c", SECOND_PROCESS, site, site=site, cwd=tmp_path)) >= 2.5
    (picture,) = (tmp_path / "runs").glob("report-*.png")
    with Image.open(picture) as image:
        assert image.size == (1100, 920)
