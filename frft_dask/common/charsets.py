"""The encoding of a text file, told from its first bytes; and names of files that are no text."""

import codecs
import os

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    # Without a mark, UTF-16 shows itself by the zero half of an ASCII character.
    if len(head) > 1 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def is_text(name: str) -> bool:
    """False for a file's name in another encoding than the system's, whose odd bytes Python holds as surrogates."""
    return not any("\ud800" <= character <= "\udfff" for character in name)


def printable(text: str) -> str:
    """With such bytes written out, as in `caf\\xe9.wav`."""
    return text if is_text(text) else os.fsencode(text).decode(errors="backslashreplace")
