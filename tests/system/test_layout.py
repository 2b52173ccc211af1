import ast
import graphlib
from importlib.util import resolve_name
from pathlib import Path

import pytest
from processes import finish, start_python

ROOT = Path(__file__).parents[2]
LAYERS = ["cdash_plans", "devices", "sim_devices", "cdash_cli"]


def imported_by(folder):
    names = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                names.add(node.module.split(".")[0])
    assert names
    return names


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_one_way(layer):
    assert not imported_by(layer) & set(LAYERS[LAYERS.index(layer) + 1 :])


# Within cdash_plans, each may import only those before it, and the modules beside the packages.
PACKAGES = ["algorithm", "storage", "acquisition", "scanning", "correction", "calibration"]
PACKAGES += ["diagnosis", "imaging", "plans", "views"]


@pytest.mark.parametrize("package", PACKAGES[:-1])
def test_features_import_downwards(package):
    used = set()
    for path in (ROOT / "cdash_plans" / package).rglob("*.py"):
        depth = len(path.relative_to(ROOT).parts) - 1
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                names = [node.module] if node.module else [alias.name for alias in node.names]
                used |= {name.split(".")[0] for name in names}
    assert used
    assert not used & set(PACKAGES[PACKAGES.index(package) + 1 :])
    assert package != "storage" or "algorithm" not in used


def import_graph(root, packages):
    """Each module's imports of the others, also those for types and those inside functions."""
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for package in packages
        for path in (root / package).rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        package = ".".join(path.parent.relative_to(root).parts)
        names = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                source = resolve_name("." * node.level + (node.module or ""), package)
                parts = (f"{source}.{alias.name}" for alias in node.names)
                names |= {part if part in paths else source for part in parts}
        graph[module] = (names & paths.keys()) - {module}
    return graph


def test_no_files_import_each_other_in_a_circle():
    graphlib.TopologicalSorter(import_graph(ROOT, LAYERS)).prepare()


def test_a_circle_for_types_alone_is_noticed(tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/a.py").write_text("from . import b")
    (tmp_path / "lab/b.py").write_text("if TYPE_CHECKING:\n    from .a import A")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(tmp_path, ["lab"])).prepare()


def test_the_method_and_the_optics_stand_alone():
    assert not imported_by("cdash_plans/algorithm") & {"bluesky", "ophyd", "scipy", "numba"}
    assert not imported_by("sim_devices/optics") & {"bluesky", "ophyd", "devices"}
    assert "ophyd" not in imported_by("cdash_plans")


def test_the_product_neither_unpickles_nor_needs_posix():
    for layer in LAYERS:
        assert not imported_by(layer) & {"pickle", "shelve", "dill", "fcntl", "resource", "pty"}


def test_imports_and_help_stay_light_even_where_devices_is_someone_elses(tmp_path):
    (tmp_path / "devices.py").write_text("raise SystemExit('a facility module was imported')")
    code = """if True:
        import contextlib, sys
        sys.path.insert(0, sys.argv[1])
        from cdash_cli.main import main
        with contextlib.suppress(SystemExit):
            main(["--help"])
        assert not {"numpy", "bluesky"} & set(sys.modules)
        import cdash_plans, cdash_plans.views
        cdash_plans.open_store(sys.argv[1] + "/runs")
        assert not {"tiled", "numba", "matplotlib"} & set(sys.modules)
    """
    assert "demo" in finish(start_python(code, tmp_path))


def test_nothing_is_compiled_once_an_slm_exists(RE):
    from bench import Bench
    from numba.core import event

    from cdash_plans import dash

    benches = Bench(), Bench(bit_depth=12)
    with event.install_recorder("numba:compile") as compiled:
        RE(benches[0].plan())
        RE(benches[1].plan(dash, num_modes=2, photodiode=None))
    assert compiled.buffer == []
