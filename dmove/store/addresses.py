"""Paths, URLs and GDAL's names for parts of files: their forms, and the file system that each lies on."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec

from dmove.common.errors import InputError

Address = str | os.PathLike[str]
LOCAL_FILES = fsspec.filesystem("file")
CONNECTIONS = 64  # To one object store.
HIDDEN_QUERY = "?QUERY"
EXTRAS = {"s3": "dmove[s3]", "s3a": "dmove[s3]", "gs": "dmove[gcs]", "gcs": "dmove[gcs]"}
# In these, what stands before an @ is the container. Elsewhere it is a user or a token.
CONTAINER_FIRST = ("abfs", "abfss", "az", "wasb", "wasbs", "oci")
URL = re.compile(
    r"(?P<scheme>\w*)://(?P<user>[^/\s]*@|[^/\s:@]*:(?!\d+/)[^\s@?]*@)?(?P<place>[^?\s]*)(?P<query>\?[^\s\"}]*)?"
)
VIRTUAL_SCHEMES = {"/vsicurl/": "", "/vsis3/": "s3://", "/vsigs/": "gs://", "/vsiaz/": "az://"}
GDAL_NAMES = (
    re.compile(r'([A-Z][A-Z\d_]+:(?:[A-Z_]+:|\d+:)?")([^"]+)(".*)'),
    # Without quotes, only these are taken for drivers, since a path may begin with capitals and a colon too.
    re.compile(r"((?:NETCDF|HDF5|GPKG|GTIFF_DIR:\d+):)((?:[A-Za-z]:[\\/]|\w+://[^/]*)?[^:]+)(:.*|)"),
    re.compile(r"((?:/vsi(?:zip|tar|gzip)/)+\{)(.+)(\}.*)"),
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
        text = os.fspath(address)
        found = next(filter(None, (form.fullmatch(text) for form in GDAL_NAMES)), None)
        before, file, after = found.groups() if found and not os.path.lexists(text) else ("", text, "")
        for prefix, scheme in VIRTUAL_SCHEMES.items():
            file = scheme + file.removeprefix(prefix) if file.startswith(prefix) else file
        return cls(before, file, after)

    def around(self, file: str) -> str:
        return f"{self.before}{file}{self.after}"


def is_remote(address: str) -> bool:
    return "://" in address and re.match(r"[\w+.-]{2,}:(//|:)", address) is not None


def is_web(address: str) -> bool:
    return address.lower().startswith(("http://", "https://"))


def has_query(address: str) -> bool:
    return is_web(address) and "?" in address


def absolute(address: Address) -> str:
    """A form that means the same to a worker in another directory."""
    name = GdalName.of(os.fspath(address))
    file = re.sub(r"^file://(/(?=[A-Za-z]:))?", "", name.file)
    if is_remote(file):
        return name.around(file if has_query(file) else file.rstrip("/"))
    return name.around(str(Path(file).expanduser().resolve()))


def shown(address: Address, query: str = "") -> str:
    """An address, or text with addresses in it, without any password, and with `query` in place of a signed one."""

    def cut(url: re.Match[str]) -> str:
        user = url["user"] if url["scheme"] in CONTAINER_FIRST and ":" not in (url["user"] or ":") else ""
        return f"{url['scheme']}://{user}{url['place']}{query if url['query'] else ''}"

    return URL.sub(cut, os.fspath(address))


def recorded(address: Address) -> str:
    """The form to store for opening again. Without its query a link may lead to another file, so that is marked."""
    return shown(absolute(address), HIDDEN_QUERY)


def filesystem(address: str) -> tuple[Any, str]:
    if not is_remote(address):
        return LOCAL_FILES, address if Path(address).is_absolute() else absolute(address)
    if address.endswith(HIDDEN_QUERY):
        raise InputError(f"The link to {shown(address)} was not stored, since it may hold a secret. Give it again.")
    if is_web(address):
        from .web import WebFiles

        return WebFiles(), address
    scheme = address.partition(":")[0]
    try:
        # A cached listing would hide what other workers wrote.
        files, path = fsspec.url_to_fs(address, use_listings_cache=False, **_options(scheme))
    except (ImportError, ValueError) as error:
        remedy = f'Run: pip install "{EXTRAS[scheme]}"' if scheme in EXTRAS else "Check the address."
        raise InputError(f"Cannot open {shown(address)}: {shown(str(error)).rstrip('.')}. {remedy}") from error
    return _anonymous_without_keys(files) if scheme in ("s3", "s3a") else files, path


def _options(scheme: str) -> dict[str, Any]:
    if scheme not in ("s3", "s3a"):
        return {}
    # Unless `max_concurrency` is 1, s3fs asks for the size of each object before it reads it.
    own = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
    return {"max_concurrency": 1, "config_kwargs": {"max_pool_connections": CONNECTIONS} | own}


def _anonymous_without_keys(files: Any) -> Any:
    """Public buckets need no credentials, but s3fs fails without any unless it is told so."""
    if files.anon or files.key or "aws_access_key_id" in files.client_kwargs:
        return files
    if not hasattr(files, "dmove_has_keys"):  # A search that finds none can take seconds.
        files.connect()
        files.dmove_has_keys = fsspec.asyn.sync(files.loop, files.session.get_credentials) is not None
    return files if files.dmove_has_keys else type(files)(**files.storage_options | {"anon": True})
