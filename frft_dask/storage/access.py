"""Say how each object store is reached. Settings hold no secret: every machine finds its own credentials."""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple


class Access(NamedTuple):
    """These settings say how to connect to one object store."""

    endpoint: str | None = None
    region: str | None = None
    profile: str | None = None
    anonymous: bool | None = None
    """With None, requests are anonymous only where no credentials are found."""
    store: Any = None
    """This is the `StoreObject` of an input that was given as a Python object."""


Rules = Mapping[str, Access]
"""Rules give the settings for each URL prefix, such as `s3://` or `s3://survey/2024`."""

_rules: ContextVar[Rules] = ContextVar("access")


@contextlib.contextmanager
def using_access_rules(rules: Rules) -> Iterator[None]:
    """Apply `rules` to whatever is opened within this context. It keeps them afterwards, in any thread or process."""
    token = _rules.set({**_rules.get({}), **rules})
    try:
        yield
    finally:
        _rules.reset(token)


def access_to(location: str) -> Access:
    """Return the settings of the longest rule that applies. In a chain like `zip::s3://...`, the last link counts."""
    url = f"{location.rpartition('::')[2]}/"
    rules = _rules.get({})
    prefixes = [prefix for prefix in rules if url.startswith(prefix if prefix.endswith("/") else f"{prefix}/")]
    return rules[max(prefixes, key=len)] if prefixes else Access()
