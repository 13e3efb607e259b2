"""Turn a member's name into text that can be shown."""

import os


def as_shown(name: str) -> str:
    """Return a name as text, with escapes for any bytes that are not valid in the system's encoding."""
    return name if name.isascii() else os.fsencode(name).decode(errors="backslashreplace")
