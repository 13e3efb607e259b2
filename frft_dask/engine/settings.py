"""Where and with what a workflow runs. None of it changes a result."""

import os
from collections.abc import Mapping
from typing import Annotated, Any

from dask.utils import parse_bytes
from pydantic import BeforeValidator, Field

from frft_dask.errors import suggest
from frft_dask.storage.locations import locate
from frft_dask.workflow.language import document as documents
from frft_dask.workflow.language.validation import Count, Model, Positive, validate

IN_PROCESS = ("threads", "sync")
WITHOUT_ADDRESS = (*IN_PROCESS, "local")


def _size(value: Any) -> Any:
    try:
        return parse_bytes(value) if isinstance(value, str) and value.strip() else value
    except ValueError:
        raise ValueError(f"'{value}' is no size. Write it like 512MiB or 2GB.") from None


def _scheduler(value: Any) -> Any:
    if not isinstance(value, str) or ":" in value:
        return value
    if value.lower() not in WITHOUT_ADDRESS:
        cure = suggest(value, WITHOUT_ADDRESS)
        raise ValueError(f"There is no scheduler '{value}'. {cure} An address looks like tcp://host:8786.")
    return value.lower()


class Tls(Model):
    """PEM files for mutual TLS, relative to the settings file."""

    ca_file: str
    cert: str
    key: str | None = None


class Settings(Model):
    scheduler: Annotated[str, BeforeValidator(_scheduler)] = "threads"
    workers: Annotated[Count, Field(le=4096)] | None = None
    memory: Annotated[Count, BeforeValidator(_size)] | None = None
    cache: str | None = None
    timeout: Positive = 30.0
    tls: Tls | None = None


def load(config: str | os.PathLike[str] | Mapping[str, Any] | None, **flags: Any) -> Settings:
    """The settings in `config`, under those of `flags` that are not None."""
    document = documents.read({} if config is None else config, "settings")
    if document.data is None or isinstance(document.data, dict):
        given = {key: value for key, value in flags.items() if value is not None}
        document.data = (document.data or {}) | given
        document.lines |= {(key,): 0 for key in given}
    settings = validate(Settings, document)
    document.refuse_faults()
    assert settings
    changes: dict[str, Any] = {"cache": settings.cache and locate(settings.cache, document.folder)}
    if settings.tls:
        paths = {key: path and locate(path, document.folder) for key, path in settings.tls}
        for key, path in paths.items():
            if path and not os.path.isfile(path):
                document.fault(("tls", key), f"{path} does not exist. Check the path.")
        document.refuse_faults()
        changes["tls"] = Tls(**paths)
    return settings.model_copy(update=changes)
