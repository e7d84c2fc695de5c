"""Files at http(s) URLs.

fsspec's own class reports every failure as a missing file, re-encodes signed URLs, quotes them in its errors, and
hands back the whole file for a range if the server ignores ranges.
"""

from typing import Any

import aiohttp
import yarl
from fsspec.implementations.http import HTTPFileSystem

SILENCE_SECONDS = 60


class StatusError(OSError):
    def __init__(self, status: int, reason: str | None) -> None:
        super().__init__(f"HTTP {status} {reason or ''}".strip())
        self.status, self.reason = status, reason

    def __reduce__(self) -> tuple[Any, ...]:
        return StatusError, (self.status, self.reason)


async def _session(**options: Any) -> aiohttp.ClientSession:
    # aiohttp would end any download after five minutes, and ignore the user's proxy and .netrc.
    timeout = aiohttp.ClientTimeout(sock_connect=SILENCE_SECONDS, sock_read=SILENCE_SECONDS)
    defaults: dict[str, Any] = {"timeout": timeout, "trust_env": True, "requote_redirect_url": False}
    return aiohttp.ClientSession(**defaults | options)


class WebFiles(HTTPFileSystem):
    def __init__(self, **options: Any) -> None:
        super().__init__(**{"get_client": _session} | options)

    def encode_url(self, url: str) -> yarl.URL:
        """A signature is of the URL as it was issued, so only one that was typed with spaces or the like is encoded."""
        return yarl.URL(url, encoded=url.isascii() and " " not in url)

    def _raise_not_found_for_status(self, response: aiohttp.ClientResponse, url: str) -> None:
        if response.status in (404, 410):
            raise FileNotFoundError(f"HTTP {response.status}")
        if response.status >= 400:
            raise StatusError(response.status, response.reason)

    async def _request(self, url: str, span: str | None) -> aiohttp.ClientResponse:
        headers = self.kwargs.get("headers", {}) | ({"Range": span, "Accept-Encoding": "identity"} if span else {})
        return await (await self.set_session()).get(self.encode_url(url), **self.kwargs | {"headers": headers})

    async def _info(self, url: str, **options: Any) -> dict[str, Any]:
        """By a GET of the first bytes, since a link is signed for one method. A web page counts as a folder."""
        async with await self._request(url, "bytes=0-63") as response:
            if response.status != 416:  # The answer for an empty file.
                self._raise_not_found_for_status(response, url)
            total = response.headers.get("Content-Range", "").rpartition("/")[2]
            is_page = response.content_type == "text/html" and (await response.content.read(64)).lstrip()[:1] == b"<"
            info = {"name": url, "type": "directory" if is_page and response.ok else "file"}
            marks = {name: response.headers[name] for name in ("ETag", "Last-Modified") if name in response.headers}
            size = int(total) if total.isdigit() else response.content_length if response.status == 200 else None
            return info | marks | {"size": size, "has_ranges": total.isdigit()}

    async def _cat_file(self, url: str, start: int | None = None, end: int | None = None, **options: Any) -> bytes:
        if start is not None and start == end:
            return b""
        span = None if start is None and end is None else await self._process_limits(url, start, end)
        async with await self._request(url, span) as response:
            self._raise_not_found_for_status(response, url)
            content = await response.read()
        return content if response.status == 206 else content[start:end]

    async def _pipe_file(self, *arguments: Any, **options: Any) -> None:
        raise PermissionError("a web address can only be read")

    _put_file = _pipe_file
