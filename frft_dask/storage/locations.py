"""Check, join and compare locations. A location is an absolute local path or an fsspec URL."""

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
    """Tell whether a location is a path and not a URL."""
    return "://" not in location


def is_http(location: str) -> bool:
    """Tell whether a location is on a plain web server."""
    return location.startswith(("http://", "https://"))


def holds_secret(url: str) -> bool:
    """Tell whether a URL holds a password, or a token or key in its query."""
    return bool(_SECRET.search(url))


def check_names(path: str) -> None:
    """Refuse a new path of which a file's or folder's name is too long for a disk."""
    for name in Path(path).parts:
        size = len(os.fsencode(name))
        if size > LONGEST_NAME and not os.path.lexists(path) and os.name != "nt":
            raise InputError(
                f"The name '{name[:40]}...' has {size} bytes, and a file system allows {LONGEST_NAME}. Shorten it."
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
    """Return a path as text that YAML can hold and `locate` accepts.

    That is a `file://` URL where the name is not in the system's encoding, and otherwise the path itself.
    """
    return path if is_text(path) else f"file://{quote(os.fsencode(path))}"


def check_encodable(name: str) -> None:
    """Refuse a name that cannot be a file's under this process's locale."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError as error:
        raise InputError(
            f"'{name}' cannot be a file name, since this locale's encoding is {error.encoding}. "
            "Set PYTHONUTF8=1, or use a UTF-8 locale."
        ) from None


def locate(text: str | os.PathLike[str], base: Path | None = None) -> str:
    """Return the location that `text` names. A relative path starts from `base`, else from the working folder."""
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
    check_encodable(text)
    check_names(text)
    return os.path.realpath((base or Path.cwd()) / os.path.expanduser(text))


def join(location: str, key: str) -> str:
    """Return the location of `key` below `location`, or `location` itself if the key is empty."""
    return f"{location}/{key}" if key else location


def split(location: str) -> tuple[str, str]:
    """Return the location that holds this one, and this one's name there. A root has an empty name."""
    if is_local(location):
        return os.path.split(location)
    above, _, name = location.rpartition("/")
    return (location, "") if above.endswith(":/") else (above, name)


def nearest_existing(path: str) -> str:
    """Return a local path if it exists, and otherwise the nearest of its parent folders that does."""
    while not os.path.lexists(path):
        if (parent := os.path.dirname(path)) == path:
            raise InputError(f"The drive or share {path} does not exist. Connect it, or choose another path.")
        path = parent
    return path


def contains(outer: str, inner: str) -> bool:
    """Tell whether `inner` is `outer` or lies within it, whatever links or spellings lead there."""
    if is_local(outer) and is_local(inner):
        path = Path(os.path.realpath(inner))
        if os.path.exists(outer):
            return any(place.exists() and place.samefile(outer) for place in (path, *path.parents))
        return path.is_relative_to(outer)
    outer, inner = (re.sub(r"/+", "/", url.rpartition("://")[2]) for url in (outer, inner))
    return f"{inner}/".startswith(f"{outer}/")
