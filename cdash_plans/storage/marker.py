"""The file that marks a folder as a store, and names its format."""

import json
import logging
import uuid
from pathlib import Path

from .._version import FORMAT_VERSION
from .errors import StoreError, require_known_format

logger = logging.getLogger(__name__)


def check_or_mark(folder: Path) -> None:
    """Refuse a store of a newer format, or make `folder` a store if it is none yet."""
    marker = folder / "store.json"
    if folder.exists() and not folder.is_dir():
        raise StoreError(f"{folder} is a file; a store is a folder")
    try:
        version = json.loads(marker.read_bytes())["format_version"]
    except FileNotFoundError:
        pass
    except (OSError, ValueError, LookupError, TypeError):
        logger.warning("%s is damaged; going by the format version of each run.", marker)
        return
    else:
        require_known_format(f"the store in {folder}", version)
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Renamed into place, since a second process may be opening the same new folder.
        draft = folder / f".{uuid.uuid4()}"
        draft.write_text(json.dumps({"format_version": FORMAT_VERSION}) + "\n", encoding="utf-8")
        draft.replace(marker)
    except OSError as error:
        if not (folder / "journal").is_dir():
            raise StoreError(f"cannot make a store in {folder}: {error.strerror}") from error
