import datetime
import json
import math
import shutil
import sqlite3

import h5py
import numpy as np
import pytest
from bench import Bench
from bluesky import RunEngine
from bluesky.plans import count
from databroker.queries import Key
from event_model import pack_event_page
from many_runs import assert_lists_all, store_empty_runs
from ophyd import Signal
from processes import finish, start_python
from tiled.client.container import Container

from cdash_plans import StoreError, load_correction, open_store, replay, write_hdf5
from cdash_plans.storage import catalog
from cdash_plans.storage.bulk import UnusualRun
from cdash_plans.storage.record import RunRecord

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
    np.testing.assert_array_equal(
        run.correction.read()["final_real"][0, : weights.size], weights.real
    )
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


def test_the_older_interface_of_databroker(original):
    with open_store(original[0]) as store:
        table = store.catalog.v1[-1].table()
        assert table["signal"].tolist() == RunRecord(store[-1]).column("primary", "signal").tolist()
        assert store.catalog[-1].start["seed"] == METADATA["seed"]


def test_a_store_looks_runs_up(original):
    with open_store(original[0]) as store:
        first, last = (run.uid for run in store)
        keys = ("last", -1, 2, last, last[:8], -2, 1)
        assert [store[key].uid for key in keys] == 5 * [last] + 2 * [first]
        assert first in store and 3 not in store
        with pytest.raises(LookupError, match="no run -3"):
            store[-3]


HOLD = """if True:
    import sqlite3, sys
    held = sqlite3.connect(sys.argv[1], isolation_level=None)
    held.execute("BEGIN EXCLUSIVE")
    print(flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("database", ["catalog.db", "tables.db"])
def test_the_catalog_catches_up_after_a_lock(RE, tmp_path, monkeypatch, database):
    monkeypatch.setattr(catalog, "_PATIENCE", 0)
    with open_store(tmp_path) as store:
        RE.subscribe(store)
        RE(Bench().plan())
        db = store.catalog
        with start_python(HOLD, tmp_path / "catalog" / database) as holder:
            holder.stdout.readline()
            uids = [RE(Bench().plan()).run_start_uids[0] for _ in range(2)]
            with pytest.raises(StoreError, match="has locked the catalog"):
                db[-1]
        assert [db[key].start["uid"] for key in (-2, -1)] == uids
        assert [len(run.primary.read()["mode"]) for run in store.catalog.values()] == [17] * 3


def test_the_catalog_catches_up_after_a_full_disk(RE, tmp_path, monkeypatch, caplog):
    async def write(*_):
        raise sqlite3.OperationalError("database or disk is full")

    with open_store(tmp_path) as store:
        RE.subscribe(store)
        RE(Bench().plan())
        with monkeypatch.context() as patch:
            patch.setattr(catalog.BulkRun, "write", write)
            assert len(store.catalog) == len(store.catalog) == 0
        assert len(store.catalog) == caplog.text.count("lacks the latest 1 of the runs") == 1


def in_pages(documents):
    """Each two events of a stream become a page, and each column gets its own time."""
    waiting = {}
    for name, document in documents:
        if name == "event":
            stamps = {key: document["time"] - n for n, key in enumerate(document["data"])}
            events = waiting.setdefault(document["descriptor"], [])
            events.append({**document, "timestamps": stamps})
            if len(events) == 2:
                yield "event_page", pack_event_page(*waiting.pop(document["descriptor"]))
            continue
        if name == "stop":
            yield from (("event", event) for (event,) in waiting.values())
            waiting.clear()
        yield name, document


def contents(node):
    """All that Tiled holds at and below `node`."""
    described = [node.item["attributes"]["metadata"], node.specs]
    if node.structure_family != "container":
        data = node.read()
        # TiledWriter gives a field the object that has its name in the latest stream.
        for field in described[0].values() if node.structure_family == "table" else ():
            field.pop("object_name")
        kinds = list(data.dtypes.items()) if hasattr(data, "dtypes") else (data.dtype, node.dims)
        return [*described, kinds, repr(np.asarray(data).tolist())]
    node.item["attributes"]["metadata"].pop("notes", None)
    return [*described, {key: contents(child) for key, child in Container.items(base(node))}]


def base(node):
    return getattr(node, "base", node)


def test_runs_are_indexed_as_blueskys_own_writer_would(RE, documents, tmp_path, monkeypatch):
    RE(Bench().plan(md=METADATA))
    frame = Signal(name="frame", value=np.arange(6).reshape(2, 3))
    RE(count([frame, Signal(name="Flag", value=True), Signal(name="nan", value=math.nan)], 3))
    paged = list(in_pages(documents))
    assert {"event", "event_page"} <= {name for name, _ in paged}

    def index(folder, without):
        with open_store(folder) as store, monkeypatch.context() as patch:
            for pair in paged:
                store(*pair)
            patch.setattr(catalog, *without)
            return [contents(run) for run in store.catalog.values()]

    def unusual(_):
        raise UnusualRun

    ours = index(tmp_path / "ours", without=("ingest", None))
    assert len(ours) == 2 and ours == index(tmp_path / "theirs", without=("BulkRun", unusual))


def test_a_tiled_without_our_hooks_is_refused(tmp_path, monkeypatch):
    monkeypatch.delattr("tiled.catalog.adapter.CatalogNodeAdapter.create_node")
    with pytest.raises(ImportError, match=r"tiled 0\..* lacks create_node"):
        open_store(tmp_path).catalog  # noqa: B018


def test_a_journal_that_was_indexed_while_cut_short_is_indexed_again(RE, tmp_path):
    with open_store(tmp_path) as store:
        RE(Bench().plan(), store)
        whole = (path := store.find().path).read_bytes()
        path.write_bytes(whole[: len(whole) * 3 // 4])
        assert store.catalog[-1].stop["exit_status"] == "abort"
    path.write_bytes(whole)
    with open_store(tmp_path) as store:
        run = store.catalog[-1]
        assert (run.stop["exit_status"], run.primary.read()["mode"].size) == ("success", 17)


def test_rows_that_came_in_pages_have_their_own_times(RE, tmp_path):
    with open_store(tmp_path) as store:
        RE(Bench().plan(acquisition="direct", photodiode=None), store)
        read = RunRecord(store.find()).timestamps("phase_steps", "pmt")
        assert len(set(read)) == 51
        np.testing.assert_array_equal(store.catalog[-1].phase_steps.read()["time"], read)
        write_hdf5(store.find(), tmp_path / "run.h5")
    with h5py.File(tmp_path / "run.h5") as file:
        np.testing.assert_array_equal(file["streams/phase_steps/time"], read)


def test_no_listing_ends_early_and_runs_wait_until_the_catalog_is_read(tmp_path, caplog):
    with open_store(tmp_path) as store:
        uids = store_empty_runs(store, 230)
        db = store.catalog
        assert "Indexing" not in caplog.text
        assert_lists_all(db, uids)
        assert_lists_all(db.search(Key("sample") == "many"), uids)
        assert "Indexing 230 runs" in caplog.text
