"""Files at http(s) URLs.

fsspec's own class reports every failure as a missing file, re-encodes signed URLs, quotes them in its errors, and
hands back the whole file for a range if the server ignores ranges.
"""

from http import HTTPStatus
from typing import Any

import aiohttp
import yarl
from fsspec.implementations.http import HTTPFileSystem

MAX_SILENCE_SECONDS = 60
HEAD_BYTES = 64  # How much of a file is asked for to learn what it is.


class StatusError(OSError):
    """A server answered with an HTTP error. The message leaves out the URL, which may hold a secret."""

    def __init__(self, status: int, reason: str | None) -> None:
        super().__init__(f"HTTP {status} {reason or ''}".strip())
        self.status = status
        self.reason = reason

    def __reduce__(self) -> tuple[Any, ...]:
        return StatusError, (self.status, self.reason)


async def _new_session(**options: Any) -> aiohttp.ClientSession:
    # aiohttp would end any download after five minutes, and ignore the user's proxy and .netrc.
    defaults: dict[str, Any] = {
        "timeout": aiohttp.ClientTimeout(sock_connect=MAX_SILENCE_SECONDS, sock_read=MAX_SILENCE_SECONDS),
        "trust_env": True,
        "requote_redirect_url": False,
    }
    return aiohttp.ClientSession(**(defaults | options))


class WebFiles(HTTPFileSystem):
    """A read-only fsspec file system for web links, including signed ones."""

    def __init__(self, **options: Any) -> None:
        options.setdefault("get_client", _new_session)
        super().__init__(**options)

    def encode_url(self, url: str) -> yarl.URL:
        """Return the URL to request.

        A signature is of the URL as it was issued, so only one that was typed with spaces or the like is encoded.
        """
        is_encoded = url.isascii() and " " not in url
        return yarl.URL(url, encoded=is_encoded)

    def _raise_not_found_for_status(self, response: aiohttp.ClientResponse, url: str) -> None:
        if response.status in (HTTPStatus.NOT_FOUND, HTTPStatus.GONE):
            raise FileNotFoundError(f"HTTP {response.status}")
        if response.status >= HTTPStatus.BAD_REQUEST:
            raise StatusError(response.status, response.reason)

    async def _request(self, url: str, byte_range: str | None) -> aiohttp.ClientResponse:
        headers = dict(self.kwargs.get("headers", {}))
        if byte_range:
            headers["Range"] = byte_range
            headers["Accept-Encoding"] = "identity"
        options = self.kwargs | {"headers": headers}
        session = await self.set_session()
        return await session.get(self.encode_url(url), **options)

    async def _info(self, url: str, **options: Any) -> dict[str, Any]:
        """Return what is known of a file. A web page counts as a folder.

        It comes from a GET of the first bytes and not from a HEAD, since a link is signed for one method.
        """
        async with await self._request(url, f"bytes=0-{HEAD_BYTES - 1}") as response:
            is_empty_file = response.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE
            if not is_empty_file:
                self._raise_not_found_for_status(response, url)
            is_page = False
            if response.content_type == "text/html":
                head = await response.content.read(HEAD_BYTES)
                is_page = response.ok and head.lstrip().startswith(b"<")

            info: dict[str, Any] = {"name": url, "type": "directory" if is_page else "file"}
            for name in ("ETag", "Last-Modified"):
                if name in response.headers:
                    info[name] = response.headers[name]
            stated_size = response.headers.get("Content-Range", "").rpartition("/")[2]
            info["has_ranges"] = stated_size.isdigit()
            if stated_size.isdigit():
                info["size"] = int(stated_size)
            elif response.status == HTTPStatus.OK:
                info["size"] = response.content_length
            else:
                info["size"] = None
            return info

    async def _cat_file(self, url: str, start: int | None = None, end: int | None = None, **options: Any) -> bytes:
        if start is not None and start == end:
            return b""
        byte_range = None
        if start is not None or end is not None:
            byte_range = await self._process_limits(url, start, end)
        async with await self._request(url, byte_range) as response:
            self._raise_not_found_for_status(response, url)
            content = await response.read()
        if response.status == HTTPStatus.PARTIAL_CONTENT:
            return content
        return content[start:end]

    async def _pipe_file(self, *arguments: Any, **options: Any) -> None:
        raise PermissionError("a web address can only be read")

    _put_file = _pipe_file
