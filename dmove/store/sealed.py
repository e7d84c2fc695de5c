"""A Zarr group that is either whole or known not to be.

Its label is written last, and holds a checksum of itself and of each array. Object stores have no rename, so the
label is the only mark of completion.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from . import storage, zarr_arrays
from .zarr_arrays import Arrays, Layout


def _checksum(values: np.ndarray) -> str:
    content = values.tolist() if values.dtype.kind in "UOT" else values
    return storage.digest(list(values.shape), content)[:32]


@storage.patient
def write(address: str, content: Mapping[str, Any], arrays: Arrays) -> None:
    storage.remove(address)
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
    """The named arrays that the group has. By default all, and then their metadata is checked too."""
    arrays = {}
    for name in label["arrays"] if names is None else (name for name in names if name in label["arrays"]):
        entry = label["arrays"][name]
        if names is not None and "chunk" in entry:
            dtype, shape = entry["chunk"]
            values = Layout(entry["dims"], shape, dtype, shape).read(address, name)
        else:
            values = Layout.stored(address, name, entry["dims"]).read(address, name)
        if _checksum(values) != entry["sha256"]:
            raise storage.DamagedStoreError(f"the array {name} fails its checksum")
        arrays[name] = (tuple(entry["dims"]), values)
    return arrays


def is_whole(address: str) -> bool:
    try:
        label = read_label(address)
        if label is not None:
            read_arrays(address, label)
    except storage.DamagedStoreError:
        return False
    return label is not None
