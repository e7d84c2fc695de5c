"""The chunks into which layers are cut, and the cache of them that all readers in a process share."""

import threading
import uuid
import weakref
from collections import OrderedDict, deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import CHUNK

MAX_CACHED_BYTES = 1 << 27  # That is 512 whole chunks of float32.
MAX_CHUNKS_PER_REQUEST = 64


def new_token() -> str:
    """Return a random name, which keeps what is cached or held open for one source from serving another."""
    return uuid.uuid4().hex


def chunk_window(row: int, column: int, geometry: Geometry) -> Window:
    """Return the cells of the chunk in this row and column of chunks, cut at the grid's edge."""
    top = row * CHUNK
    left = column * CHUNK
    return Window(top, top + CHUNK, left, left + CHUNK) & geometry.window


class Chunk(NamedTuple):
    """One square of `CHUNK` by `CHUNK` cells of one layer. `row` and `column` count chunks, not cells."""

    layer: str
    row: int
    column: int
    date: float | None  # None unless the layer changes with time.

    @classmethod
    def holding(cls, layer: str, window: Window, date: float | None) -> "Chunk":
        """Return the chunk that holds a window's top left cell."""
        return cls(layer, int(window.top // CHUNK), int(window.left // CHUNK), date)

    def window(self, geometry: Geometry) -> Window:
        """Return the chunk's cells, cut at the grid's edge."""
        return chunk_window(self.row, self.column, geometry)


def reading_order(chunk: Chunk) -> tuple[float, int, int, str]:
    """Return a key that sorts chunks by date, then place, then layer.

    So a date's file is opened once, and one place's layers, which may share a file, come together.
    """
    date = -np.inf if chunk.date is None else chunk.date
    return date, chunk.row, chunk.column, chunk.layer


class _HasBytes(Protocol):
    @property
    def nbytes(self) -> int:
        """The memory that it takes."""


Values = TypeVar("Values", bound=_HasBytes)


class ChunkCache:
    """The most recently used chunks, up to a budget in bytes. Threads may share it.

    A track comes back to its chunks, neighbouring animals share them, and every task of a simulation covers much the
    same area.

    Each chunk is kept under the token of its owner, which is one opening of a grid or of some files. An address would
    not do, since what is there may be replaced.
    """

    def __init__(self, max_bytes: int) -> None:
        self.max_bytes = max_bytes
        self.held_bytes = 0
        self._entries: OrderedDict[tuple[str, Chunk], Any] = OrderedDict()  # The least recently used is first.
        self._discarded_owners: deque[str] = deque()
        self._lock = threading.Lock()

    def token_for(self, owner: object) -> str:
        """Return a new token, whose chunks are discarded when `owner` is no longer in use."""
        token = new_token()
        weakref.finalize(owner, self.discard, token)
        return token

    def get(
        self,
        owner: str,
        chunks: Sequence[Chunk],
        load: Callable[[list[Chunk]], Mapping[Chunk, Values]],
    ) -> dict[Chunk, Values]:
        """Return the values of all the chunks, even if they do not all fit in the cache. Do not write to them.

        Args:
            owner: A token of the grid or the files from which the chunks come.
            chunks: The chunks that are wanted.
            load: Reads those that are not cached. It is called once, so that an object store is asked for all of
                them together, and without the lock, so that other threads do not wait for it.
        """
        values = {}
        with self._lock:
            for chunk in chunks:
                if (owner, chunk) in self._entries:
                    self._entries.move_to_end((owner, chunk))
                    values[chunk] = self._entries[owner, chunk]
        self._drop_discarded()

        missing = [chunk for chunk in chunks if chunk not in values]
        if missing:
            loaded = load(missing)
            self._add(owner, loaded)
            values.update(loaded)
        return values

    def discard(self, owner: str) -> None:
        """Drop all the chunks of one owner.

        The garbage collector may call this in a thread that holds the lock, so it never waits for it. Whoever holds
        the lock drops the chunks afterwards.
        """
        self._discarded_owners.append(owner)
        self._drop_discarded()

    def _drop_discarded(self) -> None:
        while self._discarded_owners and self._lock.acquire(blocking=False):
            try:
                while self._discarded_owners:
                    owner = self._discarded_owners.popleft()
                    for key in [key for key in self._entries if key[0] == owner]:
                        self.held_bytes -= self._entries.pop(key).nbytes
            finally:
                self._lock.release()

    def _add(self, owner: str, loaded: Mapping[Chunk, _HasBytes]) -> None:
        with self._lock:
            for chunk, values in loaded.items():
                if (owner, chunk) not in self._entries:  # Another thread may have loaded it meanwhile.
                    self._entries[owner, chunk] = values
                    self.held_bytes += values.nbytes
            while self.held_bytes > self.max_bytes:
                _, oldest = self._entries.popitem(last=False)
                self.held_bytes -= oldest.nbytes
        self._drop_discarded()


chunk_cache = ChunkCache(MAX_CACHED_BYTES)
