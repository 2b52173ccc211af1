"""The catalog's folder, and whether what is in it can still be used."""

import json
import sqlite3
from contextlib import closing
from importlib.metadata import version
from pathlib import Path
from typing import Any


class CatalogFiles:
    """Tiled's two databases and its arrays, with a seal of where and by what they were made."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.nodes = folder / "catalog.db"
        self.tables = folder / "tables.db"
        self.arrays = folder / "arrays"
        self._seal = folder / "seal.json"

    def seal(self) -> None:
        self._seal.write_text(json.dumps(self._state()), encoding="utf-8")

    def problem(self) -> str | None:
        """Why the catalog must be built anew, if it must."""
        if not self.folder.exists():
            return "is missing"
        now = self._state()
        try:
            sealed = json.loads(self._seal.read_text(encoding="utf-8"))
            if sealed["folder"] != now["folder"]:
                return "was made in another folder"
            if sealed["versions"] != now["versions"]:
                return "was made by another version of Tiled"
            if now["num_arrays"] < sealed["num_arrays"]:
                return "has lost files"
            for path in (self.nodes, self.tables):
                stamp = now[path.name]
                sealed_stamp = sealed[path.name]
                # Checking takes long in a large store, so it is for files that have changed.
                if stamp[0] < sealed_stamp[0] or (stamp != sealed_stamp and not _is_sound(path)):
                    return "is damaged"
        except (OSError, ValueError, LookupError, TypeError):
            return "is damaged"
        return None

    def _state(self) -> dict[str, Any]:
        return {
            "folder": str(self.folder),
            "versions": [version("tiled"), version("bluesky-tiled-plugins")],
            "num_arrays": sum(1 for _ in self.arrays.glob("*")),
            **{path.name: _stamp(path) for path in (self.nodes, self.tables)},
        }


def _stamp(path: Path) -> list[int]:
    return [path.stat().st_size, path.stat().st_mtime_ns] if path.exists() else [0, 0]


def _is_sound(path: Path) -> bool:
    try:
        with closing(sqlite3.connect(path, timeout=30)) as database:
            return bool(database.execute("PRAGMA quick_check(1)").fetchone() == ("ok",))
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise  # Whoever holds it is using it: that is no reason to delete it.
        return False
