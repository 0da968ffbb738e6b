"""Text that a terminal can show, whatever its encoding."""

import sys
import unicodedata
from typing import TextIO

_JOINERS = "\u00ad\u200b\u200c\u200d\u2060"


def showable(text: str, stream: TextIO | None = None) -> str:
    """`text` with escapes for what the stream cannot encode, and for control characters.

    Names may come from somebody else's file, so they must not be able to steer the terminal.
    """
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"

    def shown(character: str) -> str:
        if character == "\n" or (character.isprintable() and character.encode(encoding, "ignore")):
            return character
        if is_one_line(character) and not character.isprintable():
            return "" if character in _JOINERS else " "
        return "+/-" if character == "±" else ascii(character)[1:-1]

    return "".join(map(shown, text))


def is_one_line(text: str) -> bool:
    """Whether it is printable, give or take the spaces and joiners that word processors and keyboards put in."""
    return all(sign.isprintable() or unicodedata.category(sign) == "Zs" or sign in _JOINERS for sign in text)
