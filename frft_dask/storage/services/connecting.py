"""Choose the service for a URL, and connect to it."""

from frft_dask.common.errors import InputError, MissingLibraryError
from frft_dask.storage.access import Access
from frft_dask.storage.services.amazon import AmazonS3
from frft_dask.storage.services.google import GoogleStorage
from frft_dask.storage.services.microsoft import AzureBlobs
from frft_dask.storage.services.service import Service
from frft_dask.storage.services.web import WebServer

# For each of fsspec's protocols: its service, and the extra that installs its library.
_SERVICES: dict[str, tuple[type[Service], str]] = {
    **dict.fromkeys(("s3", "s3a"), (AmazonS3, "s3")),
    **dict.fromkeys(("gs", "gcs"), (GoogleStorage, "gs")),
    **dict.fromkeys(("az", "abfs", "abfss"), (AzureBlobs, "az")),
    **dict.fromkeys(("http", "https"), (WebServer, "")),
}


def connect(url: str, access: Access) -> Service:
    """Return the service that reaches `url` with these settings. Raise an InputError if it cannot be opened."""
    chain, _, protocol = url.partition("://")[0].rpartition("::")
    service_class, extra = _SERVICES.get(protocol, (Service, ""))
    options = service_class.options(access)
    if chain:  # A chained URL, such as that of a zip file in a bucket, goes through fsspec alone.
        service_class, options = Service, {protocol: options}
    try:
        fs, root = service_class.open(url, options)
        return service_class(fs, root, bool(access.anonymous))
    except ImportError as error:
        cure = f"Install it with: pip install 'frft-dask[{extra}]'" if extra else error
        raise MissingLibraryError(f"The library that reads {url} is missing. {cure}") from None
    except ValueError as error:
        raise InputError(f"{url} cannot be opened: {error}. Give a path or a URL such as s3://...") from None
