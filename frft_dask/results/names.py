"""How a member's name is shown."""

import os


def as_shown(name: str) -> str:
    """Return a name as text. One that is not in the system's encoding gets the codes of its odd bytes."""
    return name if name.isascii() else os.fsencode(name).decode(errors="backslashreplace")
