"""Detect the encoding of a text file, and handle file names that are not valid in the system's encoding."""

import os

import chardet

# Each has its byte order in its name, so a byte order mark is decoded as U+FEFF, and is written back as it was.
_ENCODINGS = ("ascii", "utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be", "cp1252")
BYTE_ORDER_MARK = "\ufeff"


def encoding_of(head: bytes) -> str:
    """Return the encoding of a text that begins with these bytes. ASCII and binary data count as UTF-8."""
    name = chardet.detect(head, max_bytes=len(head) + 1, include_encodings=_ENCODINGS)["encoding"]
    return "utf-8" if name is None or name == "ascii" else name


def is_text(name: str) -> bool:
    """Tell whether a file name is valid in the system's encoding. Python holds invalid bytes as surrogates."""
    return not any("\ud800" <= character <= "\udfff" for character in name)


def printable(text: str) -> str:
    """Return `text` with any undecodable bytes written as escapes, as in `caf\\xe9.wav`."""
    return text if is_text(text) else os.fsencode(text).decode(errors="backslashreplace")
