"""How each object store is reached. Settings hold no secret: every machine finds its own credentials."""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple


class Access(NamedTuple):
    endpoint: str | None = None
    region: str | None = None
    profile: str | None = None
    anonymous: bool | None = None
    """None: only where no credentials are found."""
    store: Any = None
    """For an input that was given as a Python object: its `StoreObject`."""


Rules = Mapping[str, Access]
"""By the beginning of a URL, such as `s3://` or `s3://survey/2024`."""

_rules: ContextVar[Rules] = ContextVar("access")


@contextlib.contextmanager
def reaching(rules: Rules) -> Iterator[None]:
    """Whatever is opened within this follows `rules`, and keeps to them afterwards, in any thread or process."""
    token = _rules.set({**_rules.get({}), **rules})
    try:
        yield
    finally:
        _rules.reset(token)


def access_to(location: str) -> Access:
    """By the longest rule that applies. In a chain such as `zip::s3://...`, the last link counts."""
    url, rules = f"{location.rpartition('::')[2]}/", _rules.get({})
    starts = [start for start in rules if url.startswith(start if start.endswith("/") else f"{start}/")]
    return rules[max(starts, key=len)] if starts else Access()
