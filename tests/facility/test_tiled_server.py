import itertools
import logging
import sys
import threading
import time

import numpy as np
import pytest
from bench import Bench
from bluesky import Msg
from bluesky.plans import count
from bluesky.utils import RunEngineInterrupted
from many_runs import assert_lists_all, store_empty_runs
from ophyd.sim import det
from tiled.client import from_uri
from tiled.queries import Key
from tiled.structures.core import Spec

from cdash_plans import StoreError, load_correction, load_image, open_store, replay, scan_image
from cdash_plans.storage import remote
from cdash_plans.storage.ingest import ingest
from devices import SoftScanner

KEY = "5ec2e7c0ffee5ec2e7c0ffee"
CONFIG = """
trees:
  - path: /
    tree: catalog
    args:
      uri: sqlite:///catalog.db
      writable_storage: [arrays, "sqlite:///tables.db"]
      init_if_not_exists: true
      specs: [{name: CatalogOfBlueskyRuns, version: "3.0"}]
media_types:
  BlueskyRun:
    application/json-seq: bluesky_tiled_plugins.exporters:json_seq_exporter
"""


@pytest.fixture(scope="module")
def server(serve, tmp_path_factory):
    config = tmp_path_factory.mktemp("tiled") / "config.yml"
    config.write_text(CONFIG)
    command = ["-m", "tiled", "serve", "config", config, "--host", "127.0.0.1", "--port", "{port}"]
    server = serve(sys.executable, *command, TILED_SINGLE_USER_API_KEY=KEY)
    server.url = f"http://127.0.0.1:{server.port}"
    return server


@pytest.fixture(autouse=True)
def spool(tmp_path, monkeypatch):
    monkeypatch.setenv("CDASH_SPOOL", str(tmp_path / "spool"))
    monkeypatch.delenv("TILED_API_KEY", raising=False)
    return tmp_path / "spool"


def test_frames_reach_the_server_as_arrays(RE, server, tmp_path):
    bench, frame = Bench(), np.arange(48 * 64, dtype=np.uint16).reshape(48, 64)
    scanner = SoftScanner(lambda *_: frame, print)
    with open_store(server.url, api_key=KEY) as store:
        RE.subscribe(store)
        RE(scan_image(bench.pmt, bench.slm, scanner=scanner, size=[48, 64], pixel_size=1))
    with open_store(server.url, api_key=KEY, spool=tmp_path / "another machine") as elsewhere:
        run = elsewhere.catalog[-1]
        np.testing.assert_array_equal(run["primary"]["frame"].read(), [frame], strict=True)
        np.testing.assert_array_equal(load_image(run).uncorrected, frame)


def test_a_run_reaches_the_server_and_the_key_nothing(RE, server, spool, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    with open_store(f"{server.url}/?api_key={KEY}") as store:
        RE.subscribe(store)
        result = RE(Bench().plan(md={"seed": 2**70}))
        shown = repr(store) + repr(store.catalog)

    with open_store(server.url, api_key=KEY, spool=tmp_path / "another machine") as elsewhere:
        run = elsewhere.catalog[-1]
        assert (run.start["uid"], run.start["seed"]) == (result.run_start_uids[0], 2**70)
        np.testing.assert_array_equal(replay(run).weights, result.plan_result.weights)
        np.testing.assert_array_equal(load_correction(run).weights, result.plan_result.weights)
        shown += repr(list(run.documents()))
    written = [f"{path}{path.read_text()}" for path in spool.rglob("*") if path.is_file()]
    assert len(written) > 2 and len(caplog.records) > 100
    # Tiled itself prints a single-user key as it starts.
    requests = server.log.read_text().partition("Uvicorn running")[2]
    assert "POST" in requests and KEY not in "".join([shown, caplog.text, requests, *written])


def test_a_run_that_came_in_pages_replays_without_its_journal(RE, server, tmp_path):
    with open_store(server.url, api_key=KEY) as store:
        result = RE(Bench().plan(acquisition="direct"), store).plan_result
    with open_store(server.url, api_key=KEY, spool=tmp_path / "another machine") as elsewhere:
        np.testing.assert_array_equal(replay(elsewhere.catalog[-1]).weights, result.weights)


def test_a_kept_catalog_holds_the_run_that_just_ended(RE, server):
    with open_store(server.url, api_key=KEY) as store:
        db = store.catalog
        (uid,) = RE(Bench().plan(), store).run_start_uids
        assert db[-1].start["uid"] == uid


def test_a_reader_takes_over_an_upload_that_an_open_run_holds_up(RE, server, monkeypatch):
    halfway, paused = threading.Event(), threading.Event()

    def slowly(catalog, run, between):
        documents = itertools.count()

        def before_a_document():
            if next(documents) == 3 and not halfway.is_set():
                halfway.set()
                paused.wait(60)
            between()

        ingest(catalog, run, before_a_document)

    monkeypatch.setattr(remote, "ingest", slowly)
    with open_store(server.url, api_key=KEY) as store:
        RE.subscribe(store)
        (uid,) = RE(count([det], 5)).run_start_uids
        assert halfway.wait(60)
        with pytest.raises(RunEngineInterrupted):
            RE([Msg("open_run"), Msg("checkpoint"), Msg("pause"), Msg("close_run")])
        paused.set()
        run = store.catalog[-1]
        assert (run.start["uid"], len(run.primary.read()["det"])) == (uid, 5)
        RE.resume()


def test_nothing_is_uploaded_while_a_run_is_open(RE, server, until):
    with open_store(server.url, api_key=KEY) as store:
        RE.subscribe(store)
        bench = Bench()

        def two_runs():
            yield from count([det])
            yield from bench.plan()

        bench.hooks["pmt"] = lambda call: RE.request_pause() if call == 20 else None
        with pytest.raises(RunEngineInterrupted):
            RE(two_runs())
        time.sleep(1)  # A request that was under way may still end.
        requests = server.log.read_text()
        time.sleep(1)
        assert (server.log.read_text(), len(store.pending())) == (requests, 1)
        RE.resume()
        until(lambda: not store.pending())


@pytest.mark.filterwarnings("ignore:The callback .* does not answer")
def test_runs_outlive_the_server_and_arrive_once(RE, server, until, caplog):
    with open_store(server.url, api_key=KEY) as store:
        token = RE.subscribe(store)
        before, log_length = len(store.catalog), len(server.log.read_text())
        (cut_short,) = RE(Bench().plan()).run_start_uids
        until(lambda: f"/{cut_short}" in server.log.read_text()[log_length:])
        server.kill()
        (offline,) = RE(Bench().plan(num_iterations=1)).run_start_uids
        RE.unsubscribe(token)
        with pytest.raises(StoreError, match="does not answer"):
            store.catalog  # noqa: B018
    assert "2 runs wait in" in caplog.text

    with open_store(server.url, api_key=KEY) as store:
        server.start()
        until(lambda: not store.pending())
        # As if the process had died between an upload and its receipt.
        for receipt in (store.folder / "uploaded").iterdir():
            receipt.unlink()
        assert len(store.catalog) == before + 2
        for uid in (cut_short, offline):
            stored = store.catalog[uid]
            for stream, rows in stored.stop["num_events"].items():
                assert len(stored[stream].read()["time"]) == rows


def test_an_upload_that_fails_halfway_is_made_again(RE, server, monkeypatch):
    attempts = []

    def fails_once(catalog, run, between):
        attempts.append(run.uid)
        documents = itertools.count()
        ingest(catalog, run, lambda: 1 / (len(attempts) > 1 or next(documents) < 3))

    monkeypatch.setattr(remote, "ingest", fails_once)
    with open_store(server.url, api_key=KEY) as store:
        RE.subscribe(store)
        (uid,) = RE(count([det], 3)).run_start_uids
        assert len(store.catalog[uid].primary.read()["det"]) == 3
    assert attempts == [uid, uid]


def test_a_run_that_the_server_refused_is_offered_again(RE, server, monkeypatch, until, caplog):
    monkeypatch.setattr(remote, "_RETRY_PERIOD", 0.1)
    monkeypatch.setattr(remote, "ingest", lambda *_: 1 / 0)
    with open_store(server.url, api_key=KEY) as store:
        (uid,) = RE(count([det]), store).run_start_uids
        until(lambda: "cannot take it" in caplog.text)
        monkeypatch.setattr(remote, "ingest", ingest)
        until(lambda: not store.pending())
        assert store.catalog[-1].start["uid"] == uid


@pytest.mark.parametrize(
    ("suffix", "key", "words"),
    [
        ("", "0123wrong", "refuses the API key"),
        ("", None, "needs an API key"),
        ("", "two\nlines", "holds a space"),
        ("/api/v1/metadata/nowhere", KEY, "is no Tiled catalog"),
    ],
)
def test_a_wrong_key_or_path_is_refused_at_once(server, spool, suffix, key, words):
    with pytest.raises(StoreError, match=words) as caught:
        open_store(server.url + suffix, api_key=key)
    assert str(key) not in str(caught.value)
    assert not spool.exists()


@pytest.mark.parametrize(
    "url",
    [
        *("ftp://127.0.0.1", "http://", "http://me:secret@127.0.0.1"),
        *("localhost:8000", "127.0.0.1:8000/api", "tiled/?api_key=secret"),
    ],
)
def test_a_bad_url(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(StoreError, match="a store's URL") as caught:
        open_store(url)
    assert "secret" not in str(caught.value) and not any(tmp_path.iterdir())


def test_no_listing_of_a_server_ends_early(server):
    with open_store(server.url, api_key=KEY) as store:
        writer = from_uri(server.url, api_key=KEY)
        documents = []
        uids = store_empty_runs(lambda _, document: documents.append(document), 205)
        for start, stop in zip(documents[::2], documents[1::2], strict=True):
            metadata = {"start": start, "stop": stop}
            writer.create_container(
                start["uid"], metadata=metadata, specs=[Spec("BlueskyRun", "3.0")]
            )
        assert_lists_all(store.catalog.search(Key("sample") == "many"), uids)
