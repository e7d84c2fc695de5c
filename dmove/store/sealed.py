"""A Zarr group that is either whole or known not to be.

Its label is written last, and holds a checksum of itself and of each array. Object stores have no rename, so the
label is the only mark of completion.
"""

import io
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from . import storage, zarr_arrays
from .zarr_arrays import Arrays, Layout

PACKED = "packed"


def _checksum(values: np.ndarray) -> str:
    content = values.tolist() if values.dtype.kind in "UOT" else values
    return storage.digest(list(values.shape), content)[:32]


@storage.patient
def write(
    address: str, content: Mapping[str, Any], arrays: Arrays, packed: Collection[str] = (), is_new: bool = False
) -> None:
    """The `packed` arrays are stored together, as the bytes of an .npz file, since each array costs two requests."""
    if not is_new:
        storage.remove(address)
    if packed:
        content, file = {**content, PACKED: {name: arrays[name][0] for name in packed}}, io.BytesIO()
        np.savez(file, **dict[str, Any]((name, arrays[name][1]) for name in packed))
        arrays = {name: each for name, each in arrays.items() if name not in packed}
        arrays[PACKED] = (("byte",), np.frombuffer(file.getbuffer(), np.uint8))
    contents = {
        name: {"dims": layout.dims, "sha256": _checksum(arrays[name][1])}
        | ({"chunk": [layout.dtype, layout.shape]} if layout.is_one_chunk else {})
        for name, layout in zarr_arrays.write_arrays(address, arrays).items()
    }
    relabel(address, {**content, "arrays": contents})


def relabel(address: str, content: Mapping[str, Any]) -> None:
    label = {key: value for key, value in content.items() if key != "sha256"}
    storage.write_label(address, label | {"sha256": storage.digest(label)})


@storage.patient
def read_label(address: str) -> dict[str, Any] | None:
    """None unless the group was finished."""
    label = storage.read_label(address)
    if label is None:
        return None
    if label.get("sha256") != storage.digest({key: value for key, value in label.items() if key != "sha256"}):
        raise storage.DamagedStoreError(f"the attributes of {storage.shown(address)} fail their checksum")
    return label


def require_label(address: str) -> dict[str, Any]:
    if (label := read_label(address)) is None:
        raise storage.DamagedStoreError(f"{storage.shown(address)} is missing")
    return label


@storage.patient
def read_arrays(address: str, label: Mapping[str, Any], names: Iterable[str] | None = None) -> Arrays:
    """The named arrays that the group has. By default all, and then their metadata is checked too, unless packed."""
    packed, stored = label.get(PACKED, {}), label["arrays"]
    trusts_label = names is not None or bool(packed)
    names = [name for name in ([*stored, *packed] if names is None else names) if name != PACKED]
    holders = dict.fromkeys(PACKED if name in packed else name for name in names)
    entries = {name: stored[name] for name in holders if name in stored}
    layouts = {
        name: Layout(each["dims"], each["chunk"][1], each["chunk"][0], each["chunk"][1])
        for name, each in entries.items()
        if trusts_label and "chunk" in each
    }
    layouts |= zarr_arrays.read_layouts(address, {n: each["dims"] for n, each in entries.items() if n not in layouts})
    arrays = {}
    for name, values in zarr_arrays.read_arrays(address, layouts).items():
        if _checksum(values) != entries[name]["sha256"]:
            raise storage.DamagedStoreError(f"the array {name} fails its checksum")
        arrays[name] = (tuple(entries[name]["dims"]), values)
    if PACKED in arrays:
        with np.load(io.BytesIO(arrays[PACKED][1].data)) as file:
            arrays |= {name: (tuple(packed[name]), file[name]) for name in names if name in packed}
    return {name: arrays[name] for name in names if name in arrays}


def is_whole(address: str) -> bool:
    try:
        label = read_label(address)
        if label is not None:
            read_arrays(address, label)
    except storage.DamagedStoreError:
        return False
    return label is not None
