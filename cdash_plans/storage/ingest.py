"""Copying a journal into a Tiled catalog, and reading it back unchanged."""

import math
from collections import ChainMap
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

from bluesky_tiled_plugins import TiledWriter
from bluesky_tiled_plugins.clients.bluesky_run import BlueskyRunV3
from bluesky_tiled_plugins.clients.catalog_of_bluesky_runs import CatalogOfBlueskyRuns
from tiled.client.container import DEFAULT_STRUCTURE_CLIENT_DISPATCH, Container
from tiled.queries import Key, KeyPresent
from tiled.utils import DictView

from ..hooks import require_hooks
from .codec import decode, encode
from .journal import INTERRUPTED, Document, JournalRun
from .record import with_row_times

# Where a start document holds its own exact text, if Tiled could not hold it as it is.
_EXACT = "cdash_exact"
_LARGEST = 2**53 - 1
_PAGE_SIZE = 100


def ingest(catalog: Any, run: JournalRun, between: Callable[[], None] = lambda: None) -> None:
    """Write a finished `run` once, replacing any half-written copy. `between` can hold it up."""
    if not make_room(catalog, run.uid):
        return
    # Tiled fails on short arrays in a table, so every array is stored as one.
    writer = TiledWriter(catalog, max_array_size=0)
    for name, document in portable_documents(run):
        between()
        writer(name, document)


def make_room(catalog: Any, uid: str) -> bool:
    """Discard a half-written copy of a run. False if the catalog has a whole one."""
    if (existing := _node(catalog, uid)) is not None:
        if "stop" in existing.metadata:
            return False
        discard(catalog, uid)
    return True


def portable_documents(run: JournalRun) -> Iterator[tuple[str, Document]]:
    """The run's documents, with metadata that Tiled can hold."""
    for name, document in with_row_times(run.documents()):
        if name == "start":
            portable = _portable(document)
            document = portable if portable == document else {**portable, _EXACT: encode(document)}
        elif name in ("descriptor", "stop"):
            document = _portable(document)
        yield name, document


def discard(catalog: Any, uid: str) -> None:
    if _node(catalog, uid) is not None:
        catalog.delete_contents(uid, recursive=True, external_only=False)


def finished_uids(catalog: Any) -> set[str]:
    return set(catalog.search(KeyPresent("stop.exit_status")).keys().page_size(300))


def discard_outgrown(catalog: Any, find_journal: Callable[[str], JournalRun | None]) -> None:
    """Discard each run that was indexed while its journal was cut short, if that has grown."""
    for uid, run in list(catalog.search(Key("stop.reason") == INTERRUPTED).items()):
        if (journal := find_journal(uid)) and (stop := journal.stop):
            indexed = run.metadata["stop"]
            if any(stop.get(key) != indexed.get(key) for key in ("uid", "num_events")):
                discard(catalog, uid)


def _node(catalog: Any, uid: str) -> Any:
    try:
        # The catalog's own look-up would take a short uid for a prefix.
        return Container.__getitem__(catalog, uid)
    except KeyError:
        return None


def _portable(value: Any) -> Any:
    """What Tiled would clamp or drop becomes text, so that no client sees a wrong number."""
    if isinstance(value, dict):
        return {_portable(key): _portable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_portable(item) for item in value]
    if isinstance(value, str):
        return value.encode(errors="replace").decode().replace("\0", "?")
    if isinstance(value, complex) or (
        isinstance(value, int | float) and (abs(value) > _LARGEST or math.isnan(value))
    ):
        return repr(value)
    return value


def _exact(start: Any) -> Document:
    document: Document = decode(start[_EXACT]) if _EXACT in start else start
    return document


class StoredRun(BlueskyRunV3):
    """A run from the catalog, with its start document exactly as it was emitted."""

    @cached_property
    def _start(self) -> Document:
        return _exact(super().metadata["start"])

    @property
    def metadata(self) -> Any:
        return DictView({**super().metadata, "start": self._start})

    def documents(self, fill: bool = False) -> Iterator[tuple[str, Document]]:
        """The run's documents, from its journal if possible: Tiled changes uids and NaN."""
        find_journal = getattr(self.context, "find_journal", None)
        if not fill and find_journal and (journal := find_journal(self._start["uid"])):
            yield from journal.documents()
            return
        for name, document in super().documents(fill=fill):
            yield name, self._start if name == "start" else document


class RunCatalog(CatalogOfBlueskyRuns):
    """A catalog whose listings are whole.

    Tiled ends a sorted listing at a count that it caps at 101, so each page is asked for by itself.
    """

    def __iter__(self, _ignore_inlined_contents: bool = False) -> Iterator[str]:
        return iter(self.keys())

    def _keys_slice(self, *span: Any, **options: Any) -> Iterator[Any]:
        return _page_by_page(partial(super()._keys_slice, **options), *span)

    def _items_slice(self, *span: Any, **options: Any) -> Iterator[Any]:
        return _page_by_page(partial(super()._items_slice, **options), *span)


def _page_by_page(
    fetch: Callable[..., Iterator[Any]],
    start: int,
    stop: int | None,
    direction: int,
    page_size: int | None = None,
) -> Iterator[Any]:
    size = page_size or _PAGE_SIZE
    while stop is None or start < stop:
        count = size if stop is None else min(size, stop - start)
        page = list(fetch(start, start + count, direction, count))
        yield from page
        if len(page) < count:
            return
        start += count


class _Clients(ChainMap[str, Any]):
    """Client classes by spec. Copies of Tiled's own map would share their changes."""

    def set(self, spec: str, load: Callable[[], Any]) -> None:
        """Use the class that `load` gives for `spec`. A catalog's `v2` does this to a copy."""
        self[spec] = load()


def structure_clients() -> Any:
    """Tiled's choice of client classes, with ours for runs and their catalog."""
    require_hooks("tiled", Container, "_keys_slice", "_items_slice")
    ours = {"BlueskyRun": StoredRun, "CatalogOfBlueskyRuns": RunCatalog}
    return _Clients(ours, DEFAULT_STRUCTURE_CLIENT_DISPATCH["numpy"])
