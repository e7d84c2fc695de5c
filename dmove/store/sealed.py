"""A sealed group: a Zarr group that is either whole or known not to be.

Its label is written last, and holds a checksum of itself and of each array. Object stores have no rename, so the
label is the only mark of completion. Beside the caller's content, the label has:

- "arrays": each array's "dims" and "sha256", and for an array of one chunk its type and shape, as "chunk";
- "packed", if any arrays are packed together: the dimensions of each;
- "sha256": the checksum of all the rest.
"""

import io
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from . import storage, zarr_arrays
from .addresses import redacted
from .faults import DamagedStoreError
from .retries import retry
from .zarr_arrays import Arrays, Layout

PACKED = "packed"  # The name of the array that holds the packed ones, and of their entry in the label.


@retry
def write(
    address: str, content: Mapping[str, Any], arrays: Arrays, packed: Collection[str] = (), is_new: bool = False
) -> None:
    """Write a group and seal it.

    Args:
        address: Where the group goes.
        content: The JSON values for its label.
        arrays: Each array's dimensions and values.
        packed: The arrays to store together as the bytes of an .npz file, since each array costs two requests.
        is_new: Whether nothing is known to be at `address`, which saves the requests to clear it.
    """
    if not is_new:
        storage.remove(address)
    label = dict(content)
    if packed:
        label[PACKED] = {name: arrays[name][0] for name in packed}
        arrays = _with_packed(arrays, packed)
    entries = {}
    for name, layout in zarr_arrays.write_arrays(address, arrays).items():
        _, values = arrays[name]
        entry: dict[str, Any] = {"dims": layout.dims, "sha256": _array_checksum(values)}
        if layout.is_one_chunk:
            entry["chunk"] = [layout.dtype, layout.shape]
        entries[name] = entry
    label["arrays"] = entries
    relabel(address, label)


def _with_packed(arrays: Arrays, packed: Collection[str]) -> Arrays:
    """Return the arrays with those in `packed` replaced by one array, the bytes of an .npz file."""
    file = io.BytesIO()
    packed_values: dict[str, Any] = {name: arrays[name][1] for name in packed}
    np.savez(file, **packed_values)
    remaining = {name: array for name, array in arrays.items() if name not in packed}
    remaining[PACKED] = (("byte",), np.frombuffer(file.getbuffer(), np.uint8))
    return remaining


def relabel(address: str, content: Mapping[str, Any]) -> None:
    """Write the group's label, with a new checksum."""
    label = _without_checksum(content)
    storage.write_label(address, label | {"sha256": storage.digest(label)})


@retry
def read_label(address: str) -> dict[str, Any] | None:
    """Return the group's label, or None unless the group was finished."""
    label = storage.read_label(address)
    if label is None:
        return None
    if label.get("sha256") != storage.digest(_without_checksum(label)):
        raise DamagedStoreError(f"the attributes of {redacted(address)} fail their checksum")
    return label


def require_label(address: str) -> dict[str, Any]:
    """Return the label of a group that must have been finished."""
    label = read_label(address)
    if label is None:
        raise DamagedStoreError(f"{redacted(address)} is missing")
    return label


@retry
def read_arrays(address: str, label: Mapping[str, Any], names: Iterable[str] | None = None) -> Arrays:
    """Return those of the named arrays that the group has, after checking their checksums.

    By default all are read, and then their metadata is checked too, unless the group has packed arrays.
    """
    packed_dims = label.get(PACKED, {})
    all_entries = label["arrays"]
    checks_metadata = names is None and not packed_dims
    if names is None:
        names = [*all_entries, *packed_dims]
    wanted = [name for name in names if name != PACKED]

    entries = {}
    for name in wanted:
        holder = PACKED if name in packed_dims else name
        if holder in all_entries:
            entries[holder] = all_entries[holder]

    arrays = {}
    layouts = _layouts(address, entries, checks_metadata)
    for name, values in zarr_arrays.read_arrays(address, layouts).items():
        if _array_checksum(values) != entries[name]["sha256"]:
            raise DamagedStoreError(f"the array {name} fails its checksum")
        arrays[name] = (tuple(entries[name]["dims"]), values)

    if PACKED in arrays:
        _, packed_bytes = arrays[PACKED]
        with np.load(io.BytesIO(packed_bytes.data)) as file:
            for name in wanted:
                if name in packed_dims:
                    arrays[name] = (tuple(packed_dims[name]), file[name])
    return {name: arrays[name] for name in wanted if name in arrays}


def _layouts(address: str, entries: Mapping[str, Any], checks_metadata: bool) -> dict[str, Layout]:
    """Return each array's layout. The label gives that of an array of one chunk, which saves a request."""
    layouts = {}
    dims_of_others = {}
    for name, entry in entries.items():
        if "chunk" in entry and not checks_metadata:
            dtype, shape = entry["chunk"]
            layouts[name] = Layout(entry["dims"], shape, dtype, chunks=shape)
        else:
            dims_of_others[name] = entry["dims"]
    return layouts | zarr_arrays.read_layouts(address, dims_of_others)


def is_whole(address: str) -> bool:
    """Return whether the group was finished, and all of it passes its checksums."""
    try:
        label = read_label(address)
        if label is None:
            return False
        read_arrays(address, label)
    except DamagedStoreError:
        return False
    return True


def _without_checksum(label: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in label.items() if key != "sha256"}


def _array_checksum(values: np.ndarray) -> str:
    content = values.tolist() if zarr_arrays.is_text(values) else values
    return storage.digest(list(values.shape), content)[:32]
