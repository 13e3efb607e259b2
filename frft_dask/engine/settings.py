"""Read the settings, which say where and with what resources a workflow runs. None of them changes a result."""

import os
import re
from collections.abc import Mapping
from typing import Annotated, Any

from dask.utils import parse_bytes
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from frft_dask.common.errors import suggest
from frft_dask.storage.access import Access, Rules
from frft_dask.storage.locations import holds_secret, locate
from frft_dask.workflow.language import document as documents
from frft_dask.workflow.language.validation import Count, Model, Positive, validate

IN_PROCESS = ("threads", "sync")
WITHOUT_ADDRESS = (*IN_PROCESS, "local")


def _size(value: Any) -> Any:
    try:
        return parse_bytes(value) if isinstance(value, str) and value.strip() else value
    except ValueError:
        raise ValueError(f"'{value}' is not a valid size. Write it like 512MiB or 2GB.") from None


def _scheduler(value: Any) -> Any:
    if not isinstance(value, str) or ":" in value:
        return value
    if value.lower() not in WITHOUT_ADDRESS:
        cure = suggest(value, WITHOUT_ADDRESS)
        raise ValueError(f"There is no scheduler '{value}'. {cure} An address looks like tcp://host:8786.")
    return value.lower()


def _endpoint(url: str) -> str:
    if holds_secret(url) or re.search("[@?]", url):
        raise ValueError("An endpoint may hold no password or token. Give each machine those in its own environment.")
    if not re.match("https?://.", url):
        raise ValueError(f"'{url}' is not a valid endpoint. Write it like https://storage.example.org:9000.")
    return url.rstrip("/")


def _by_url(value: Any) -> Any:
    if isinstance(value, dict) and any("://" not in str(key) or holds_secret(str(key)) for key in value):
        raise ValueError("Each key here is the beginning of a URL, as in `s3://survey: {region: eu-west-1}`.")
    return value


class Storage(Model):
    """These settings say how to reach the URLs that begin with one prefix."""

    endpoint: Annotated[str, AfterValidator(_endpoint)] | None = None
    region: str | None = None
    profile: str | None = None
    anonymous: bool | None = None

    @model_validator(mode="before")
    @classmethod
    def _no_secret(cls, value: Any) -> Any:
        if isinstance(value, dict) and any(
            re.search("key|secret|token|password|credential|string", str(key), re.I) for key in value
        ):
            raise ValueError(
                "Settings hold no secrets, as they travel to the workers. "
                "Give each machine its credentials in its own environment, or name a profile."
            )
        return value


class Tls(Model):
    """These settings name the PEM files for mutual TLS, relative to the settings file."""

    ca_file: str
    cert: str
    key: str | None = None


class Settings(Model):
    """The settings name the scheduler, its resources, and how stores are reached."""

    scheduler: Annotated[str, BeforeValidator(_scheduler)] = "threads"
    workers: Annotated[Count, Field(le=4096)] | None = None
    memory: Annotated[Count, BeforeValidator(_size)] | None = None
    cache: str | None = None
    timeout: Positive = 30.0
    tls: Tls | None = None
    storage: Annotated[dict[str, Storage], BeforeValidator(_by_url)] = Field(default_factory=dict)

    def access_rules(self) -> Rules:
        """Return how stores are reached, by the prefix of their URLs."""
        return {prefix: Access(**dict(storage)) for prefix, storage in self.storage.items()}


def load(config: str | os.PathLike[str] | Mapping[str, Any] | None, **flags: Any) -> Settings:
    """Return the checked settings of `config`, a file or a mapping. Those `flags` that are not None override it."""
    document = documents.read({} if config is None else config, "settings")
    if document.data is None or isinstance(document.data, dict):
        set_flags = {key: value for key, value in flags.items() if value is not None}
        document.data = (document.data or {}) | set_flags
        document.lines |= {(key,): 0 for key in set_flags}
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
