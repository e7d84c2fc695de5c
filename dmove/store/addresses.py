"""Addresses, which are paths, URLs and GDAL's names for parts of files, and the file system that each lies on."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec

from dmove.common.errors import InputError

Address = str | os.PathLike[str]

LOCAL_FILES = fsspec.filesystem("file")
MAX_CONNECTIONS = 64  # To one object store.
HIDDEN_QUERY = "?QUERY"  # It stands in a stored address for a query that was cut.
S3_SCHEMES = ("s3", "s3a")
EXTRA_OF_SCHEME = {"s3": "dmove[s3]", "s3a": "dmove[s3]", "gs": "dmove[gcs]", "gcs": "dmove[gcs]"}
# In these schemes, what stands before an @ is the container. Elsewhere it is a user or a token.
CONTAINER_SCHEMES = ("abfs", "abfss", "az", "wasb", "wasbs", "oci")
URL = re.compile(
    r"(?P<scheme>\w*)://"
    r"(?P<user>[^/\s]*@|[^/\s:@]*:(?!\d+/)[^\s@?]*@)?"  # A password may hold a slash, but a port is no password.
    r"(?P<location>[^?\s]*)"
    r"(?P<query>\?[^\s\"}]*)?"
)
SCHEME_OF_GDAL_PREFIX = {"/vsicurl/": "", "/vsis3/": "s3://", "/vsigs/": "gs://", "/vsiaz/": "az://"}
# Each pattern has three groups: what comes before the file, the file, and what comes after it.
GDAL_NAME_PATTERNS = (
    # DRIVER:"FILE":PART
    re.compile(r'([A-Z][A-Z\d_]+:(?:[A-Z_]+:|\d+:)?")([^"]+)(".*)'),
    # DRIVER:FILE:PART. Only these are taken for drivers, since a path may begin with capitals and a colon too.
    re.compile(r"((?:NETCDF|HDF5|GPKG|GTIFF_DIR:\d+):)((?:[A-Za-z]:[\\/]|\w+://[^/]*)?[^:]+)(:.*|)"),
    # /vsizip/{FILE}/MEMBER
    re.compile(r"((?:/vsi(?:zip|tar|gzip)/)+\{)(.+)(\}.*)"),
    # /vsizip/FILE.zip/MEMBER
    re.compile(r"(?i)((?:/vsi(?:zip|tar|gzip)/)+)(.+?\.(?:zip|kmz|tar|tgz|gz))([\\/].*|)"),
)


@dataclass(frozen=True)
class GdalName:
    """A file and what GDAL is to read in it, as in NETCDF:FILE:VARIABLE or /vsizip/FILE/MEMBER, or only a file."""

    before: str
    file: str
    after: str

    @classmethod
    def of(cls, address: Address) -> "GdalName":
        """Return the parts of an address. A remote file is named by its URL, and not by GDAL's prefix."""
        before, file, after = _split_gdal_name(os.fspath(address))
        for prefix, scheme in SCHEME_OF_GDAL_PREFIX.items():
            if file.startswith(prefix):
                file = scheme + file.removeprefix(prefix)
        return cls(before, file, after)

    def around(self, file: str) -> str:
        """Return the name of the same part in another file."""
        return f"{self.before}{file}{self.after}"


def _split_gdal_name(text: str) -> tuple[str, ...]:
    for pattern in GDAL_NAME_PATTERNS:
        match = pattern.fullmatch(text)
        if match and not os.path.lexists(text):  # A file that really has such a name wins.
            return match.groups()
    return "", text, ""


def is_remote(address: str) -> bool:
    """Return whether the address is a URL of any scheme, or a chain of them such as zip::s3://bucket/a.zip."""
    return "://" in address and re.match(r"[\w+.-]{2,}:(//|:)", address) is not None


def is_web(address: str) -> bool:
    """Return whether the address is an http or https URL."""
    return address.lower().startswith(("http://", "https://"))


def has_query(address: str) -> bool:
    """Return whether the address is a web link with a query, which may be a signature."""
    return is_web(address) and "?" in address


def absolute(address: Address) -> str:
    """Return a form of the address that means the same to a worker in another directory."""
    name = GdalName.of(address)
    file = re.sub(r"^file://(/(?=[A-Za-z]:))?", "", name.file)
    if not is_remote(file):
        file = str(Path(file).expanduser().resolve())
    elif not has_query(file):
        file = file.rstrip("/")
    return name.around(file)


def redacted(address: Address, query: str = "") -> str:
    """Return an address, or text with addresses in it, without any password, and with `query` in place of any query."""

    def without_secrets(url: re.Match[str]) -> str:
        user = url["user"] or ""
        is_container = url["scheme"] in CONTAINER_SCHEMES and ":" not in user
        container = user if is_container else ""
        ending = query + _closing_backtick(url) if url["query"] else ""
        return f"{url['scheme']}://{container}{url['location']}{ending}"

    return URL.sub(without_secrets, os.fspath(address))


def _closing_backtick(url: re.Match[str]) -> str:
    """Return the end of what was taken for a query, if it is a backtick that closes an option in a message."""
    is_within_backticks = url.string.count("`", 0, url.start()) % 2 == 1
    closing = re.search(r"`[.,;:)]*$", url["query"])
    return closing[0] if is_within_backticks and closing else ""


def address_to_record(address: Address) -> str:
    """Return the form to store for opening again. A cut query is marked, since without it a link may lead elsewhere."""
    return redacted(absolute(address), HIDDEN_QUERY)


def filesystem(address: str) -> tuple[Any, str]:
    """Return the fsspec file system on which an address lies, and its path there."""
    if not is_remote(address):
        path = address if Path(address).is_absolute() else absolute(address)
        return LOCAL_FILES, path
    if address.endswith(HIDDEN_QUERY):
        raise InputError(
            f"The link to {redacted(address)} was not stored, since it may hold a secret. Give it again.",
            code="link-not-stored",
        )
    if is_web(address):
        from .web import WebFiles  # aiohttp is slow to import.

        return WebFiles(), address

    scheme = address.partition(":")[0]
    options = _s3_options() if scheme in S3_SCHEMES else {}
    try:
        # A cached listing would hide what other workers wrote.
        files, path = fsspec.url_to_fs(address, use_listings_cache=False, **options)
    except (ImportError, ValueError) as error:
        cause = redacted(str(error)).rstrip(".")
        remedy = "Check the address."
        if scheme in EXTRA_OF_SCHEME:
            remedy = f'Run: pip install "{EXTRA_OF_SCHEME[scheme]}"'
        raise InputError(f"Cannot open {redacted(address)}: {cause}. {remedy}", code="unknown-protocol") from error
    if scheme in S3_SCHEMES:
        files = _anonymous_without_keys(files)
    return files, path


def _s3_options() -> dict[str, Any]:
    user_config = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    return {
        "max_concurrency": 1,  # Otherwise s3fs asks for the size of each object before it reads it.
        "config_kwargs": {"max_pool_connections": MAX_CONNECTIONS} | user_config,
    }


def _anonymous_without_keys(files: Any) -> Any:
    """Return the S3 file system, or an anonymous copy of it if the user has no credentials.

    Public buckets need none, but s3fs fails without any unless it is told so.
    """
    if files.anon or files.key or "aws_access_key_id" in files.client_kwargs:
        return files
    if not hasattr(files, "dmove_has_keys"):  # The answer is kept, since a search that finds none can take seconds.
        files.connect()
        credentials = fsspec.asyn.sync(files.loop, files.session.get_credentials)
        files.dmove_has_keys = credentials is not None
    if files.dmove_has_keys:
        return files
    options = files.storage_options | {"anon": True}
    return type(files)(**options)
