"""Opening the store that a folder or a URL names."""

import os
import re
from pathlib import Path

from .store import FolderStore, Store


def open_store(
    where: str | os.PathLike[str],
    *,
    api_key: str | None = None,
    spool: str | os.PathLike[str] | None = None,
) -> Store:
    """Open the store in a folder, which is made if need be, or at the URL of a Tiled server.

    Parameters
    ----------
    api_key
        For a server. By default $TILED_API_KEY.
    spool
        Where runs are kept on their way to a server. By default $CDASH_SPOOL, or ~/.cdash/spool.
    """
    if isinstance(where, str) and is_url(where):
        from .remote import RemoteStore

        return RemoteStore(where, api_key, spool)
    if api_key is not None or spool is not None:
        raise ValueError("api_key and spool are for a store at a URL, not for a folder")
    return FolderStore(where)


def is_url(where: str) -> bool:
    """Whether `where` is a URL. One without its scheme counts, or its key would name a folder."""
    address = r"(localhost|[\w-]+(\.[\w-]+)+):\d+([/?]|$)|.*[?&]api_key="
    return "://" in where or (bool(re.match(address, where)) and not Path(where).is_dir())
