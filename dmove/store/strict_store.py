"""A store through which xarray reads our own grids."""

import re
from typing import Any

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from .storage import DamagedStoreError, is_remote


class StrictStore(WrapperStore[Store]):
    """Zarr reads a missing chunk as the fill value. We write every chunk, so a missing one is damage."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if value is None and re.search(r"(^|/)c(\.\d+)*$", key):
            raise DamagedStoreError(f"the chunk {key} is missing")
        return value


def open_strictly(address: str) -> Store:
    if not is_remote(address):
        return StrictStore(LocalStore(address, read_only=True))
    return StrictStore(FsspecStore.from_url(address, {"use_listings_cache": False}, read_only=True))
