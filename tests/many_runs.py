"""More runs than two of Tiled's pages hold."""

from event_model import compose_run


def store_empty_runs(store, count):
    """Returns their uids, oldest first."""
    uids = []
    for number in range(count):
        run = compose_run(time=1e9 + number, metadata={"sample": "many"})
        store("start", run.start_doc)
        store("stop", run.compose_stop())
        uids.append(run.start_doc["uid"])
    return uids


def assert_lists_all(catalog, uids):
    assert list(catalog) == list(catalog.keys()) == uids
    assert [run.start["uid"] for run in catalog.values()] == uids
    assert [uid for uid, _ in catalog.items()[3:]] == uids[3:]
    assert catalog.keys().tail(len(uids) - 1) == uids[1:]
