"""The stores through which xarray reads Zarr."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from .addresses import filesystem, is_remote
from .faults import DamagedStoreError, explaining_read_errors, ignoring_absence
from .retries import Backoff

CHUNK_KEY = re.compile(r"(^|/)c(\.\d+)*$")


class StrictStore(WrapperStore[Store]):
    """A store that dmove wrote. We write every chunk, so a missing one is damage, and not the fill value."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        """Return an object's content, or None if it is missing and is no chunk."""
        value = await self._store.get(key, prototype, byte_range)
        if value is None and CHUNK_KEY.search(key):
            raise DamagedStoreError(f"the chunk {key} is missing")
        return value


class RemoteStore(FsspecStore):
    """A store that retries each request through transient errors, and explains a permanent one."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        """Return an object's content, or None if it is missing."""
        return await self._retry(lambda: FsspecStore.get(self, key, prototype, byte_range))

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Yield the names in a folder, or none if listing is refused."""

        async def list_names() -> list[str]:
            with ignoring_absence():
                return [name async for name in FsspecStore.list_dir(self, prefix)]
            return []

        for name in await self._retry(list_names):
            yield name

    async def _retry(self, request: Callable[[], Awaitable[Any]]) -> Any:
        backoff = Backoff()
        with explaining_read_errors(self.fs.unstrip_protocol(self.path)):
            while True:
                try:
                    return await request()
                except Exception as error:
                    await asyncio.sleep(backoff.pause_after(error))


def open_store(address: str, is_strict: bool = False) -> Store:
    """Return a read-only Zarr store. If it `is_strict`, a missing chunk is an error."""
    files, path = filesystem(address)
    store: Store
    if is_remote(address):
        # Left to itself, Zarr would make a second, asynchronous client, which nothing ever closes.
        asynchronous_files = AsyncFileSystemWrapper(files, asynchronous=True)
        store = RemoteStore(asynchronous_files, read_only=True, path=path)
    else:
        store = LocalStore(path, read_only=True)
    return StrictStore(store) if is_strict else store
