import datetime
import json
import math
import shutil

import numpy as np
import pytest
from bench import Bench
from bluesky import RunEngine
from bluesky.plans import count
from databroker.queries import Key
from ophyd import Signal
from processes import finish, start_python

from cdash_plans import load_correction, open_store, replay

METADATA = {
    "sample": "Maus-Großhirn 脳 🧠",
    "seed": 2**127 + 1,
    "photons": 1e20,
    "unknown": math.inf,
    "nested": {"offsets": np.arange(3), "gain": np.float32(0.5), "seeds": [np.uint64(2**63 + 1)]},
    "day": datetime.date(2026, 12, 20).isoformat(),
}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A closed store of two indexed runs, and the last one's weights."""
    folder = tmp_path_factory.mktemp("catalog") / "my runs ü日本"
    engine = RunEngine(context_managers=[], call_returns_result=True)
    with open_store(folder) as store:
        engine.subscribe(store)
        engine(count([Bench().pmt], md={"sample": "other"}))
        result = engine(Bench().plan(md=METADATA)).plan_result
        assert len(store.catalog) == 2
    return folder, result.weights


def assert_whole(store, weights):
    run = store.catalog[-1]
    assert len(store.catalog) == 2
    assert run.primary.read()["mode"].size == 17
    np.testing.assert_array_equal(run.correction.read()["final_real"][0], weights.real)
    np.testing.assert_array_equal(replay(run).weights, weights)


def test_reading_with_databroker(original, caplog):
    folder, weights = original
    with open_store(folder) as store:
        assert_whole(store, weights)
        (run,) = store.catalog.search(Key("sample") == METADATA["sample"]).values()
        assert store.catalog[2].start["uid"] == store.catalog[run.start["uid"][:8]].start["uid"]
        nested = {"offsets": [0, 1, 2], "gain": 0.5, "seeds": [2**63 + 1]}
        for start in (run.start, run.metadata["start"], next(run.documents())[1]):
            assert {key: start[key] for key in METADATA} == METADATA | {"nested": nested}
        assert encoded(run.documents()) == encoded(store.find().documents())
    assert "building it again" not in caplog.text


def encoded(documents):
    return [json.dumps(document) for document in documents]


def test_a_second_process_replays_from_databroker_alone(original, tmp_path):
    folder, weights = original
    code = """if True:
        import json, sys
        from cdash_plans import open_store, replay
        open_store(sys.argv[1]).register("lab")
        import databroker
        from databroker.queries import Key
        run = databroker.catalog["lab"].search(Key("plan_name") == "cdash")[-1]
        assert type(run).__module__.startswith("bluesky_tiled_plugins")
        print(json.dumps(replay(run).weights.view(float).tolist()))
    """
    output = finish(start_python(code, folder, env={"TILED_PROFILES": str(tmp_path)}))
    np.testing.assert_array_equal(np.array(json.loads(output)).view(complex), weights)


def test_a_held_catalog_sees_new_runs_and_survives_one_it_cannot_take(RE, tmp_path, caplog):
    with open_store(tmp_path) as store:
        db = store.catalog
        RE.subscribe(store)
        awkward = Signal(name="awkward", value=1.0)
        RE(count([awkward], 2), {"event": lambda *_: awkward.put("text")})
        result = RE(Bench().plan())
        assert db[-1].start["uid"] == result.run_start_uids[0]
        np.testing.assert_array_equal(load_correction(db[-1]).weights, result.plan_result.weights)
        assert (len(store.catalog), len(store.runs())) == (1, 2)
    assert "the catalog cannot take it" in caplog.text


def overwrite(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"garbage!" * 2000)


DAMAGE = {
    "deleted": lambda catalog: shutil.rmtree(catalog),
    "no database": lambda catalog: (catalog / "catalog.db").unlink(),
    "no arrays": lambda catalog: shutil.rmtree(catalog / "arrays"),
    "emptied": lambda catalog: (catalog / "tables.db").write_bytes(b""),
    "header": lambda catalog: overwrite(catalog / "catalog.db", 0),
    "pages": lambda catalog: overwrite(catalog / "tables.db", 4096),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_catalog_is_rebuilt(original, caplog, damage):
    folder, weights = original
    DAMAGE[damage](folder / "catalog")
    with open_store(folder) as store:
        assert_whole(store, weights)
    assert ("building it again" in caplog.text) == (damage != "deleted")


@pytest.mark.parametrize(
    ("name", "said"), [("copy é", "another folder"), ("50% #2", "temporary catalog")]
)
def test_a_copied_store(original, tmp_path, caplog, name, said):
    folder, weights = original
    with open_store(shutil.copytree(folder, tmp_path / name)) as store:
        assert_whole(store, weights)
    assert said in caplog.text
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_half_indexed_run_is_indexed_again(original, tmp_path):
    from cdash_plans.storage.ingest import discard, ingest

    folder, weights = original
    with open_store(folder) as store:
        run, writer = store.find(), store.embedded_catalog()._writer
        discard(writer, run.uid)
        steps = iter(range(30))
        with pytest.raises(StopIteration):
            ingest(writer, run, between=lambda: next(steps))
    with open_store(folder) as store:
        assert_whole(store, weights)
