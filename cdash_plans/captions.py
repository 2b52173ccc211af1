"""Users' text in pictures."""

import contextlib
import functools
from typing import Any

from .storage.record import RunRecord

_FAMILY = "DejaVu Sans"


def heading(record: RunRecord, prefix: str = "") -> str:
    """Names a run, or one correction of it. It holds users' text: draw it with `as_text`."""
    start = record.start
    sample = f", {str(start['sample'])[:80]}" if "sample" in start else ""
    scan = f"scan {start.get('scan_id')} ({record.uid[:8]}) {prefix.rstrip('_')}".strip()
    return f"{start.get('plan_name', 'Run')}, {scan}{sample}"


def as_text(text: str) -> dict[str, Any]:
    """Keywords with which matplotlib draws `text` as it is, in any script that a font here has.

    A character that none has is spelled out, where matplotlib would draw an empty box.
    """
    families = {character: _family_with(character) for character in text}
    drawable = (c if families[c] else ascii(c)[1:-1] for c in text)
    return {
        "text": "".join(drawable),
        "fontfamily": list(dict.fromkeys([_FAMILY, *filter(None, families.values())])),
        "parse_math": False,
        "usetex": False,
    }


@functools.cache
def _family_with(character: str) -> str | None:
    from matplotlib import font_manager

    if character == "\n" or (character.isascii() and character.isprintable()):
        return _FAMILY
    upright = {f.name for f in font_manager.fontManager.ttflist if f.style == "normal"}
    # The font of last resort has a placeholder for everything.
    names = sorted(name for name in upright if not name.startswith("Last Resort"))
    for name in [_FAMILY, *names] if character.isprintable() else ():
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            path = font_manager.findfont(font_manager.FontProperties(family=[name]))
            if font_manager.get_font(path).get_char_index(ord(character)):
                return name
    return None
