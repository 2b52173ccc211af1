import json
import math
from pathlib import Path

import numpy as np
import pytest
from bench import Bench
from bluesky.plans import count
from event_model import compose_run, unpack_event_page
from hypothesis import example, given, settings
from hypothesis import strategies as st
from processes import finish, start_python

from cdash_plans import ReplayError, StoreError, load_correction, open_store, replay
from cdash_plans.storage.codec import decode, encode
from cdash_plans.storage.journal import INTERRUPTED, JournalRun
from cdash_plans.storage.record import RunRecord

json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=4),
    max_leaves=12,
)


@given(json_values | st.complex_numbers())
@example([math.nan, -math.inf, -0.0, 1.0, 1e22, 5e-324, 2**70, True, "\ud800", "µ\n"])
def test_any_value_survives_as_one_line(value):
    line = encode(value)
    assert line.isascii()
    assert len(line.splitlines()) == 1
    assert repr(decode(line)) == repr(value)


def test_numpy_values_and_other_types():
    given = [np.float32(0.1), np.uint64(2**64 - 1), np.eye(2), np.True_, np.array([1j]), Path("a")]
    expected = [float(np.float32(0.1)), 2**64 - 1, [[1, 0], [0, 1]], True, [1j], "a"]
    assert decode(encode(given)) == expected
    assert decode(encode({np.int64(3): math.inf})) == {"3": math.inf}


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    """The path of a whole journal."""
    from bluesky import RunEngine

    with open_store(tmp_path_factory.mktemp("store")) as store:
        RunEngine(context_managers=[])(Bench().plan(), store)
        return store.find().path


@settings(max_examples=80)
@given(st.floats(0.02, 1), st.sampled_from([b"", b"\0" * 50, b"\xff\xfe"]))
def test_a_journal_cut_anywhere_keeps_every_whole_measurement(journal, share, junk):
    whole = journal.read_bytes()
    kept = whole[: int(share * len(whole))]
    cut = journal.with_suffix(".cut")
    cut.write_bytes(kept + junk)
    run = JournalRun(cut)
    lines = [json.loads(line) for line in kept[: kept.rfind(b"\n")].splitlines()]
    completed = sum("weight_real" in line["doc"].get("data", ()) for line in lines)
    record = RunRecord(run)
    assert len(record.rows("primary")) in (completed, completed + (not junk))
    assert (run.stop["reason"] == INTERRUPTED) == (len(kept) < len(whole) - (not junk))
    if completed:
        expected = replay(JournalRun(journal), len(record.rows("primary")))
        np.testing.assert_array_equal(load_correction(run).weights, expected.weights)


def test_a_torn_line_is_reported(journal, caplog):
    cut = journal.with_suffix(".cut")
    cut.write_bytes(journal.read_bytes()[:-20])
    assert JournalRun(cut).stop["exit_status"] == "abort"
    assert "is torn" in caplog.text


def test_a_damaged_line_costs_only_itself(journal, caplog):
    lines = journal.read_bytes().splitlines(keepends=True)
    number = [n for n, line in enumerate(lines) if b'"test_phase"' in line][-1]
    lines[number] = b"\0garbage\n"
    damaged = journal.with_suffix(".damaged")
    damaged.write_bytes(b"".join(lines))
    run, whole = JournalRun(damaged), JournalRun(journal)
    np.testing.assert_array_equal(load_correction(run).weights, load_correction(whole).weights)
    assert f"line {number + 1} is damaged" in caplog.text
    with pytest.raises(ReplayError, match="incomplete"):
        replay(run)


@pytest.mark.parametrize(
    ("field", "row"),
    [("photodiode", 0), ("pmt", 30), ("photodiode", 55), ("weight_imag", 9), ("final_real", 0)],
)
@pytest.mark.parametrize("factor", [1.0001, math.nan])
def test_replay_notices_readings_that_do_not_match(journal, field, row, factor):
    documents = []
    for name, document in JournalRun(journal).documents():
        unpacked = name == "event_page" and [("event", e) for e in unpack_event_page(document)]
        documents += unpacked or [(name, document)]
    rows = [d["data"] for name, d in documents if name == "event" and field in d["data"]]
    used = [r for r in rows if r.get("shown") == "before" or {"mode", "verdict"} & r.keys()]
    data = used[row]
    data[field] = np.multiply(data[field], factor).tolist()
    with pytest.raises(ReplayError, match="readings"):
        replay(documents)


def test_replay_at_any_measurement(journal):
    run = RunRecord(JournalRun(journal))
    weights = replay(run, 0).weights.copy()
    assert np.count_nonzero(weights) == 1
    for number, row in enumerate(run.rows("primary"), start=1):
        weights[row["mode"]] = complex(row["weight_real"], row["weight_imag"])
        np.testing.assert_array_equal(replay(run, number).weights, weights)
    with pytest.raises(ValueError, match="from 0 to 17"):
        replay(run, 18)


def test_the_journal_holds_the_documents_as_they_were_emitted(RE, documents, tmp_path):
    with open_store(tmp_path) as store:
        RE(Bench().plan(num_steps=4), store)
        # As text, since NaN differs from itself.
        assert encode(list(store.find().documents())) == encode(documents)
    assert [path.suffix for path in (tmp_path / "journal").iterdir()] == [".jsonl"]


def test_a_run_is_stored_once_however_often_it_is_emitted(journal, tmp_path):
    with open_store(tmp_path) as store:
        for _ in range(2):
            for name, document in JournalRun(journal).documents():
                store(name, document)
        assert store.find().path.read_bytes() == journal.read_bytes()


def test_runs_that_overlap_keep_their_own_documents(tmp_path):
    with open_store(tmp_path) as store:
        runs = [compose_run(uid=uid) for uid in ("../first", "second")]
        for run in runs:
            store("start", run.start_doc)
        assert [run.stop for run in open_store(tmp_path).runs()] == [None, None]
        for run in runs:
            store("stop", run.compose_stop(reason=run.start_doc["uid"]))
        assert [run.stop["reason"] for run in store.runs()] == ["../first", "second"]


def test_finding_runs(RE, tmp_path):
    with open_store(tmp_path) as store:
        uids = [RE(count([Bench().pmt]), store).run_start_uids[0] for _ in range(3)]
        (tmp_path / "journal" / "junk.jsonl").write_text("junk")
        assert [store.find(key).uid for key in (1, uids[1][:8].upper(), "last")] == uids
        assert store.last_scan_id() == 3
        for key in ("4", "", "nothing"):
            with pytest.raises(LookupError, match="no scan id or uid"):
                store.find(key)
        with pytest.raises(ReplayError, match=r"\(count\) holds no correction"):
            replay(store.find())


def test_a_newer_format_is_refused(journal, tmp_path):
    (tmp_path / "store.json").write_text('{"format_version": 99}')
    with pytest.raises(StoreError, match=r"format version 99.*Upgrade"):
        open_store(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["store.json"]
    documents = list(JournalRun(journal).documents())
    documents[0][1]["format_version"] = 99
    with pytest.raises(StoreError, match="format version 99"):
        replay(documents)


WRITER = """if True:
    import sys
    from bluesky import RunEngine
    from bluesky.plans import count
    from cdash_cli.engine import engine_for
    from cdash_plans import open_store

    engine = engine_for(open_store(sys.argv[1]), RunEngine() if sys.argv[2] == "own" else None)
    print(flush=True)
    sys.stdin.readline()
    for _ in range(40):
        engine(count([]))
"""


def test_writers_in_several_processes_never_share_a_scan_id(tmp_path):
    writers = [start_python(WRITER, tmp_path, kind) for kind in ("own", "ours")]
    for writer in writers:
        writer.stdout.readline()
    for writer in writers:
        print(file=writer.stdin, flush=True)
    for writer in writers:
        finish(writer)
    with open_store(tmp_path) as store:
        assert sorted(run.start["scan_id"] for run in store) == list(range(1, 81))


def test_a_scan_id_is_taken_before_its_run_is_written(tmp_path):
    with open_store(tmp_path) as store, open_store(tmp_path) as other:
        assert [each.next_scan_id() for each in (store, other, store)] == [1, 2, 3]
