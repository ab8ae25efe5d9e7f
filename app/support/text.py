"""Comparing users' words, and making them safe to show."""

import re
import unicodedata

_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """`text` with its control characters spelled out, so that they cannot steer a terminal."""
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def folded(word: str) -> str:
    """`word` in lower case, with no accents, spaces, dashes or underscores."""
    return re.sub(r"[-_\s\u0300-\u036f]", "", unicodedata.normalize("NFKD", word).casefold())


def counted(count: int, noun: str) -> str:
    """``1 warning``, ``2 warnings``."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
