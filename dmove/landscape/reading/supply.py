"""The chunks of a partial grid, each made when it is first read.

Every chunk that a run reads leaves a receipt with a checksum of its values. Receipts are how a changed source is
noticed without reading any more of it than the animals needed.
"""

import hashlib
import json
import re
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing, template_of
from dmove.geography.geometry import Geometry, Window
from dmove.landscape.layout import CHUNK, ArrayWriter, LayerInfo, chunk_shape
from dmove.landscape.timeline import NO_DATES, Dates
from dmove.store import storage, zarr_arrays

from .maker import Made, Maker, Seen
from .recipe import Recipe

AT_ONCE = 64  # Chunks.
ASK_AGAIN_SECONDS = 15.0


class Chunk(NamedTuple):
    layer: str
    row: int
    column: int
    date: float | None = None  # If the layer changes.

    @property
    def order(self) -> tuple[float, int, int, str]:
        """A date's file is opened once, and one place's layers come together, since they may share a file."""
        return -np.inf if self.date is None else self.date, self.row, self.column, self.layer

    def window(self, geometry: Geometry) -> Window:
        top, left = self.row * CHUNK, self.column * CHUNK
        return Window(top, top + CHUNK, left, left + CHUNK) & geometry.window


class Receipt(NamedTuple):
    sha256: str
    seen: Seen

    @classmethod
    def of(cls, made: Made) -> "Receipt":
        return cls(hashlib.sha256(np.ascontiguousarray(made.values).data).hexdigest(), made.seen)


Ask = Callable[[list[Chunk], bool], None]  # Has the client store these chunks. The flag says that it was asked before.


class Supply:
    """It writes to the grid only if it `keeps`, as it does while a run is under way."""

    def __init__(
        self,
        address: str,
        geometry: Geometry,
        layers: Mapping[str, LayerInfo],
        recipe: Recipe,
        maker: Maker | None = None,
        ask: Ask | None = None,
    ) -> None:
        self.address, self.geometry, self.layers, self.recipe = address, geometry, layers, recipe
        self._maker, self._ask, self._keeps = maker, ask, maker is not None or ask is not None
        self._is_settled, self._lock = maker is not None, threading.Lock()
        self._why_not = ""

    def chunks(self, wanted: Sequence[Chunk]) -> dict[Chunk, np.ndarray]:
        in_place = {each for each in wanted if self.layers[each.layer].is_in_place}
        found = self.stored([each for each in wanted if not (each in in_place and self.maker())])
        if not (missing := [each for each in wanted if each not in found]):
            return found
        if (maker := self.maker()) is not None:
            # A derived tile reports its inputs' extremes only once, so two threads must not both write its receipt.
            with nullcontext() if set(missing) <= in_place else self._lock:
                return found | self._made(maker, missing, False)
        if self._ask is None:
            raise InputError(
                f"The run holds only the cells that its animals needed, and these are others. {self._why_not} Put the "
                "rasters back as they were, or fit the run again."
            )
        return found | self._from_client(missing, self._ask)

    def fill(self, wanted: Sequence[Chunk], for_others: bool = False) -> None:
        """Store chunks ahead of their use. `for_others` includes layers that this machine would read in place."""
        if (maker := self.maker()) is None:
            raise InputError(f"A worker cannot read the rasters. {self._why_not} Put them where all workers can.")
        for start in range(0, len(wanted), AT_ONCE):
            batch = wanted[start : start + AT_ONCE]
            found = self.stored(batch)
            self._made(maker, [each for each in batch if each not in found], for_others)

    def maker(self) -> Maker | None:
        """None unless this machine sees the sources as the run did."""
        with nullcontext() if self._is_settled else self._lock:
            if not self._is_settled:
                try:
                    self._maker = self._reopened()
                except InputError as error:
                    self._why_not = template_of(error)
                self._is_settled = True
        return self._maker

    def _reopened(self) -> Maker:
        changed = self.recipe.changed_files()
        if self._keeps and (changed or not self.recipe.is_of_files):
            raise InputError(f"It does not see {listing(changed) or 'them'} as the client does.")
        maker = Maker.reopened(self.recipe, self.geometry)
        if changed:  # A file that was only copied will do.
            self.require_same(maker)
        return maker

    def require_same(self, maker: Maker, dates: Dates = NO_DATES) -> None:
        """Of a layer in `dates`, only that date is looked at."""
        for name in self.layers:
            chunks = [each for each in self.read_so_far(name) if dates.get(name, each.date) == each.date]
            for chunk, receipt in self._receipts(chunks).items():
                now = Receipt.of(maker.make(name, chunk.window(self.geometry), chunk.date))
                if receipt is None or now.sha256 != receipt.sha256:
                    raise self._changed(name)

    def _changed(self, name: str) -> InputError:
        return InputError(f"The layer {name!r} ({self.layers[name].origin}) has changed since the run first read it.")

    def _key(self, chunk: Chunk, kind: str) -> str:
        return self.layers[chunk.layer].chunk_key(chunk.date, chunk.row, chunk.column, kind)

    def stored(self, wanted: Sequence[Chunk]) -> dict[Chunk, np.ndarray]:
        """A damaged chunk, or one that is still being written, counts as not there."""
        keys, found = [self._key(each, "c") for each in wanted], {}
        for chunk, key, content in zip(wanted, keys, self._get(keys), strict=True):
            with suppress(storage.DamagedStoreError):
                if content is not None:
                    dtype = self.layers[chunk.layer].dtype
                    found[chunk] = zarr_arrays.decoded(key, content, dtype, chunk_shape(self.geometry))
        return found

    def read_so_far(self, name: str) -> list[Chunk]:
        names = storage.patient(storage.children)(f"{self.address}/{self.layers[name].key}")
        matches, dates = (re.fullmatch(r"r\.(?:(\d+)\.)?(\d+)\.(\d+)", each) for each in names), self.layers[name].dates
        found = [Chunk(name, int(match[2]), int(match[3]), dates[int(match[1] or 0)]) for match in matches if match]
        return sorted(found, key=lambda each: each.order)

    def receipts(self, name: str) -> dict[Chunk, Receipt | None]:
        """None stands for a damaged one."""
        return self._receipts(self.read_so_far(name))

    def _receipts(self, chunks: Sequence[Chunk]) -> dict[Chunk, Receipt | None]:
        found: dict[Chunk, Receipt | None] = dict.fromkeys(chunks)
        for chunk, content in zip(chunks, self._get([self._key(each, "r") for each in chunks]), strict=True):
            with suppress(ValueError, TypeError):
                found[chunk] = Receipt(*json.loads(content or b""))
        return found

    def _get(self, keys: Sequence[str]) -> list[bytes | None]:
        return storage.patient(storage.get)(self.address, keys) if keys else []

    def _made(self, maker: Maker, wanted: Sequence[Chunk], for_others: bool) -> dict[Chunk, np.ndarray]:
        found, receipts = {}, {}
        objects: dict[str, bytes] = {}
        for chunk, earlier in self._receipts(wanted).items():
            info, window = self.layers[chunk.layer], chunk.window(self.geometry)
            made = maker.make(chunk.layer, window, chunk.date)
            found[chunk], receipt = made.values, Receipt.of(made)
            if earlier is None:
                receipts[self._key(chunk, "r")] = json.dumps(receipt).encode()
            elif earlier.sha256 != receipt.sha256:
                raise InputError(f"{self._changed(chunk.layer)} Run its command again.")
            if self._keeps and (for_others or not info.is_in_place):
                objects |= ArrayWriter.of(self.address, self.geometry, info).encoded(window, made.values, chunk.date)
        for each in filter(None, (receipts, objects) if self._keeps else ()):  # No chunk is there before its receipt.
            storage.patient(storage.put)(self.address, each)
        return found

    def _from_client(self, wanted: list[Chunk], ask: Ask) -> dict[Chunk, np.ndarray]:
        found: dict[Chunk, np.ndarray] = {}
        asked, pause = None, 0.01
        while missing := [each for each in wanted if each not in found]:
            if asked is None or time.monotonic() > asked + ASK_AGAIN_SECONDS:
                ask(missing, asked is not None)
                asked = time.monotonic()
            time.sleep(pause)
            pause = min(1.5 * pause, 1.0)
            found |= self.stored(missing)
        return found


def chunks_under(layers: Mapping[str, LayerInfo], row: np.ndarray, column: np.ndarray, time: np.ndarray) -> list[Chunk]:
    places, found = row // CHUNK << 32 | column // CHUNK, []
    for name, info in layers.items():
        if info.timeline is None:
            found += [Chunk(name, *divmod(place, 1 << 32)) for place in np.unique(places).tolist()]
        else:
            pairs = pd.DataFrame({"place": places, "date": info.timeline.at(time)}).dropna().drop_duplicates()
            found += [
                Chunk(name, place >> 32, place % (1 << 32), date) for place, date in pairs.itertuples(index=False)
            ]
    return found
