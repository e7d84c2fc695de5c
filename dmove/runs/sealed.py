"""A Zarr group that is either whole or known not to be.

Its label is written last, and holds a checksum of itself and of each array. Object stores have no rename, so the
label is the only mark of completion.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .. import storage

Arrays = Mapping[str, tuple[tuple[str, ...], np.ndarray]]  # Each array's dimensions and values.


def _checksum(values: np.ndarray) -> str:
    content = values.tolist() if values.dtype.kind in "UOT" else values
    return storage.digest(list(values.shape), content)[:32]


@storage.patient
def write(address: str, content: Mapping[str, Any], arrays: Arrays) -> None:
    storage.remove(address)
    group = storage.write_label(address, {"complete": False})
    for name, (dims, values) in arrays.items():
        storage.write_array(group, name, dims, values)
    contents = {name: {"dims": dims, "sha256": _checksum(values)} for name, (dims, values) in arrays.items()}
    relabel(address, {**content, "arrays": contents})


def relabel(address: str, content: Mapping[str, Any]) -> None:
    label = {key: value for key, value in content.items() if key != "sha256"} | {"complete": True}
    storage.write_label(address, label | {"sha256": storage.digest(label)})


@storage.patient
def read_label(address: str) -> dict[str, Any] | None:
    """None unless the group was finished."""
    label = storage.read_label(address)
    if label is None or label.get("complete") is False:
        return None
    if label.get("sha256") != storage.digest({key: value for key, value in label.items() if key != "sha256"}):
        raise storage.DamagedStoreError(f"the attributes of {storage.shown(address)} fail their checksum")
    return label


@storage.patient
def read_arrays(address: str, label: Mapping[str, Any], names: Iterable[str] | None = None) -> Arrays:
    """The named arrays that the group has; by default all."""
    arrays = {}
    for name in label["arrays"] if names is None else (name for name in names if name in label["arrays"]):
        values = storage.read_array(storage.open_array(address, name))
        if _checksum(values) != label["arrays"][name]["sha256"]:
            raise storage.DamagedStoreError(f"the array {name} fails its checksum")
        arrays[name] = (
            tuple(label["arrays"][name]["dims"]),
            values.astype(object) if values.dtype.kind == "T" else values,
        )
    return arrays


def is_whole(address: str) -> bool:
    try:
        label = read_label(address)
        if label is not None:
            read_arrays(address, label)
    except storage.DamagedStoreError:
        return False
    return label is not None
