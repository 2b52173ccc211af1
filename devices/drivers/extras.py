"""Importing what an extra installs."""

import importlib
from typing import Any


def import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{error}. In the cdash-plans checkout, run: pip install '.[{extra}]'"
        ) from error
