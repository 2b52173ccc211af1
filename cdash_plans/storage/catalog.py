"""The databroker catalog of a folder: an embedded Tiled that catches up when it is read.

Indexing holds the GIL. Doing it on the reader's time keeps it out of every correction, and lets any
process index what any other has written.
"""

import contextlib
import logging
import re
import shutil
import sqlite3
import tempfile
import threading
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from bluesky_tiled_plugins.exporters import json_seq_exporter
from filelock import FileLock
from tiled.catalog import from_uri
from tiled.catalog.core import initialize_catalog_database
from tiled.client import Context, from_context
from tiled.media_type_registration import default_serialization_registry
from tiled.server.app import build_app

from ..hooks import require_hooks
from .bulk import BulkRun, UnusualRun
from .catalog_files import CatalogFiles
from .errors import StoreError
from .ingest import (
    discard,
    discard_outgrown,
    finished_uids,
    ingest,
    make_room,
    portable_documents,
    structure_clients,
)
from .journal import (
    JournalRun,
    find_journal,
    is_being_written,
    journal_path,
    journal_uids,
    read_journals,
)
from .marker import check_or_mark

logger = logging.getLogger(__name__)

# How long a reader waits for a lock on SQLite, in seconds.
_PATIENCE = 20.0
_SQLITE_OBSTACLES = re.compile(
    r"database (table )?is locked|database or disk is full|disk I/O error|unable to open database"
)
_HELD_UP = (
    "The catalog lacks the latest %d of the runs (%s), and catches up when that has passed. "
    "store.find() reads them meanwhile."
)

default_serialization_registry.register("BlueskyRun", "application/json-seq", json_seq_exporter)


class EmbeddedCatalog:
    """Indexes the runs in `journals` under `folder`, or in a temporary folder if that fails."""

    def __init__(self, journals: Path, folder: Path) -> None:
        self.journals = journals
        self._updating = threading.RLock()
        self._in_update = False
        self._held_up = False
        self._cleanup = contextlib.ExitStack()
        try:
            self._open(folder)
        except Exception as error:
            self.close()
            if isinstance(error, ImportError):
                raise
            logger.warning("Using a temporary catalog, since %s cannot hold one: %s", folder, error)
            scratch = tempfile.TemporaryDirectory(prefix="cdash-", ignore_cleanup_errors=True)
            self._open(Path(self._cleanup.enter_context(scratch)).resolve() / "catalog")
        self._context.find_journal = partial(find_journal, journals)
        self._reader = from_context(self._context, structure_clients=structure_clients())
        self._context.http_client.event_hooks["request"].append(lambda _: self.update())

    def client(self) -> Any:
        """The runs, oldest first. Those that wait are indexed when it is first read."""
        return self._reader.sort(("start.time", 1))

    def update(self) -> None:
        """Index the runs that have ended since the last call."""
        with self._updating:
            if self._in_update:
                return
            ended = {
                uid
                for uid in journal_uids(self.journals) - self._handled
                if not is_being_written(journal_path(self.journals, uid))
            }
            if not ended:
                return
            self._in_update = True
            try:
                with self._lock:
                    left = self._index(read_journals(self.journals, ended))
                self._handled |= ended - left
                self._held_up = bool(left)
            finally:
                self._in_update = False

    def close(self) -> None:
        self._cleanup.close()

    def _open(self, folder: Path) -> None:
        if awkward := set("#?%") & set(str(folder)):
            raise ValueError(f"Tiled misreads a path with {min(awkward)!r} in it")
        self.files = CatalogFiles(folder)
        self._lock = FileLock(folder.with_suffix(".lock"))
        with self._lock:
            if (problem := self.files.problem()) and folder.exists():
                logger.warning("The catalog %s; building it again from the journals.", problem)
                shutil.rmtree(folder)
            self.files.arrays.mkdir(parents=True, exist_ok=True)
            with _quietly():
                self._tree = tree_in(self.files, self.journals)
                self._context = Context.from_app(build_app(self._tree), show_progress=False)
            self._cleanup.callback(self._seal_if_possible)
            self._cleanup.callback(self._context.close)
            require_hooks("tiled", self._context, "http_client")
            require_hooks("tiled", self._context.http_client, "event_hooks", "portal")
            require_hooks("tiled", self._tree, "create_node", "replace_metadata", "get_adapter")
            self._writer = from_context(self._context)
            discard_outgrown(self._writer, partial(find_journal, self.journals))
            self._handled = finished_uids(self._writer)
            self.files.seal()

    def _index(self, runs: list[JournalRun]) -> set[str]:
        """Index `runs`, and return the uids that must be tried again."""
        if len(runs) > 20 and not self._held_up:
            logger.warning("Indexing %d runs.", len(runs))
        left: set[str] = set()
        for number, run in enumerate(runs):
            try:
                self._ingest_patiently(run)
            except StoreError:
                raise
            except Exception as error:
                if obstacle := _passing_obstacle(error):
                    left = {waiting.uid for waiting in runs[number:]}
                    if not self._held_up:
                        logger.warning(_HELD_UP, len(left), obstacle)
                    break
                message = "Run %s is safe in %s, but the catalog cannot take it: %s"
                logger.error(message, run.uid[:8], run.path, error)
                with contextlib.suppress(Exception):
                    discard(self._writer, run.uid)
        with contextlib.suppress(OSError):
            self.files.seal()
        return left

    def _ingest_patiently(self, run: JournalRun) -> None:
        """Wait out a lock, or raise: an answer meanwhile would give an older run as the last."""
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                return self._ingest(run)
            except Exception as error:
                if "is locked" not in (_passing_obstacle(error) or ""):
                    raise
            if time.monotonic() > deadline:
                raise StoreError(
                    f"another program has locked the catalog in {self.files.folder}. It catches up "
                    'when that is over; store["last"] needs no catalog'
                )
            time.sleep(0.2)

    def _ingest(self, run: JournalRun) -> None:
        try:
            bulk = BulkRun(portable_documents(run))
        except UnusualRun:
            ingest(self._writer, run)
        else:
            if make_room(self._writer, run.uid):
                self._context.http_client.portal.call(bulk.write, self._tree)

    def _seal_if_possible(self) -> None:
        """Seal the files again after SQLite has closed them, which spares the next check."""
        with contextlib.suppress(OSError, sqlite3.Error), self._lock:
            if self.files.problem() is None:
                self.files.seal()


def _passing_obstacle(error: BaseException | None) -> str | None:
    """What is wrong, if it is with the disk or the databases and not with the run."""
    while error is not None:
        if isinstance(error, OSError):
            return str(error)
        # Tiled reaches SQLite through two drivers, whose errors share only their words.
        if found := _SQLITE_OBSTACLES.search(str(error).partition("\n")[0]):
            return found[0]
        error = error.__cause__ or error.__context__
    return None


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Hold back a starting server's greetings, which mean nothing for an embedded one."""
    loggers = [logging.getLogger(name) for name in ("tiled.server.app", "tiled.catalog.adapter")]
    levels = [each.level for each in loggers]
    for each in loggers:
        each.setLevel(logging.WARNING)
    try:
        yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.setLevel(level)


def tree_in(files: CatalogFiles, journals: Path) -> Any:
    if not (files.nodes.exists() or str(files.nodes).isascii()):
        # Tiled writes a new database's path to a file in Windows's code page, which may lack it.
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            new = Path(scratch, files.nodes.name)
            initialize_catalog_database(f"sqlite:///{new.as_posix()}")
            shutil.copyfile(new, files.nodes)
    return from_uri(
        f"sqlite:///{files.nodes.as_posix()}",
        init_if_not_exists=True,
        writable_storage=[str(files.arrays), f"sqlite:///{files.tables.as_posix()}"],
        readable_storage=[str(journals)],
        # Without this spec, catalog[-1] and look-ups by scan id fail.
        specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],
    )


def profile_tree(folder: str) -> Any:
    """What a Tiled profile of a store names: the store's catalog, brought up to date."""
    store = Path(folder).expanduser().resolve()
    check_or_mark(store)
    catalog = EmbeddedCatalog(store / "journal", store / "catalog")
    catalog.update()
    tree = tree_in(catalog.files, catalog.journals)
    tree.kept_open = catalog  # A temporary catalog lasts only as long as its owner.
    return tree
