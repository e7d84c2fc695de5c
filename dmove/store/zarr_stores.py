"""The stores through which xarray reads Zarr."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from .addresses import filesystem, is_remote
from .faults import DamagedStoreError, Pauses, explained, unless_absent


class StrictStore(WrapperStore[Store]):
    """Zarr reads a missing chunk as the fill value. We write every chunk, so a missing one is damage."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if value is None and re.search(r"(^|/)c(\.\d+)*$", key):
            raise DamagedStoreError(f"the chunk {key} is missing")
        return value


class RemoteStore(FsspecStore):
    """Repeats each request through passing errors, and explains a lasting one. If listing is refused, it lists none."""

    async def _patiently(self, request: Callable[[], Awaitable[Any]]) -> Any:
        pauses = Pauses()
        with explained(self.fs.unstrip_protocol(self.path)):
            while True:
                try:
                    return await request()
                except Exception as error:
                    await asyncio.sleep(pauses.after(error))

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await self._patiently(lambda: FsspecStore.get(self, key, prototype, byte_range))

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        async def names() -> list[str]:
            with unless_absent():
                return [name async for name in FsspecStore.list_dir(self, prefix)]
            return []

        for name in await self._patiently(names):
            yield name


def open_store(address: str, is_strict: bool = False) -> Store:
    files, path = filesystem(address)
    if is_remote(address):
        # Zarr would make a second, asynchronous client, which nothing ever closes.
        store: Store = RemoteStore(AsyncFileSystemWrapper(files, asynchronous=True), read_only=True, path=path)
    else:
        store = LocalStore(path, read_only=True)
    return StrictStore(store) if is_strict else store
