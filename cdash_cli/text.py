"""Users' text on a terminal."""


def printable(text: object) -> str:
    """One line, with control characters spelled out so that they cannot act on the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
