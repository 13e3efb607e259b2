"""A location is an absolute local path or an fsspec URL."""

import os
import re
from pathlib import Path
from urllib.parse import quote, unquote

import xxhash

from frft_dask.common.charsets import is_text
from frft_dask.common.errors import InputError

LONGEST_NAME = 255  # In bytes, on the usual file systems. Windows counts characters.
_SECRET = re.compile(r"://[^/]*:[^/]*@|://.*[?&][^=&]*(sig|token|key|secret|credential|password)[^=&]*=", re.I)


def is_local(location: str) -> bool:
    return "://" not in location


def is_http(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def holds_secret(url: str) -> bool:
    return bool(_SECRET.search(url))


def check_names(path: str) -> None:
    for name in Path(path).parts:
        if (size := len(os.fsencode(name))) > LONGEST_NAME and not os.path.lexists(path) and os.name != "nt":
            raise InputError(
                f"The name '{name[:40]}...' has {size} bytes, and a disk takes {LONGEST_NAME}. Shorten it."
            )


def with_ending(name: str, ending: str) -> str:
    """Return a file's name with `ending` added. One that would be too long is cut, and a digest keeps it distinct."""
    if len(os.fsencode(name + ending)) <= LONGEST_NAME:
        return name + ending
    ending = f"~{xxhash.xxh32_hexdigest(os.fsencode(name))}{ending}"
    while len(os.fsencode(name + ending)) > LONGEST_NAME:
        name = name[:-1]
    return name + ending


def as_text(path: str) -> str:
    """What `locate` takes for this path, and YAML can hold: a URL, where the name is not in the system's encoding."""
    return path if is_text(path) else f"file://{quote(os.fsencode(path))}"


def locate(text: str | os.PathLike[str], base: Path | None = None) -> str:
    """The location that `text` names. A relative path starts from `base`, else from the working folder."""
    text = os.fspath(text)
    if holds_secret(text):
        raise InputError(
            "The URL holds a password or a token, which would be stored with the result and sent to the workers. "
            "Leave it out, and give every machine its credentials through its own environment."
        )
    # fsspec's own local store overwrites files in place, so these take the safe local route too.
    if match := re.match(r"(?:file|local)://(?:localhost)?(.*)", text):
        text = match[1] if os.path.exists(match[1]) else unquote(match[1], errors="surrogateescape")
    if not is_local(text):
        if re.search(r"[*?\[]", text) and not is_http(text):
            # fsspec would take these for a pattern, and a deletion could then reach other files.
            raise InputError(f"{text} holds *, ? or [. Give the URL of one store, without those.")
        return text.rstrip("/")
    if "\0" in text:
        raise InputError("The path holds a NUL character. Remove it.")
    check_names(text)
    return os.path.realpath((base or Path.cwd()) / os.path.expanduser(text))


def join(location: str, key: str) -> str:
    return f"{location}/{key}" if key else location


def split(location: str) -> tuple[str, str]:
    """The location that holds this one, and its name there. A root has no name."""
    if is_local(location):
        return os.path.split(location)
    above, _, name = location.rpartition("/")
    return (location, "") if above.endswith(":/") else (above, name)


def nearest_existing(path: str) -> str:
    """A local path, or the innermost of the folders around it that exists."""
    while not os.path.lexists(path):
        if (parent := os.path.dirname(path)) == path:
            raise InputError(f"The drive or share {path} does not exist. Connect it, or choose another path.")
        path = parent
    return path


def contains(outer: str, inner: str) -> bool:
    """Whether `inner` is `outer` or lies within it, whatever links or spellings lead there."""
    if is_local(outer) and is_local(inner):
        path = Path(os.path.realpath(inner))
        if os.path.exists(outer):
            return any(each.exists() and each.samefile(outer) for each in (path, *path.parents))
        return path.is_relative_to(outer)
    outer, inner = (re.sub(r"/+", "/", each.rpartition("://")[2]) for each in (outer, inner))
    return f"{inner}/".startswith(f"{outer}/")
