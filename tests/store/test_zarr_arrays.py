"""The arrays that dmove writes itself, against the zarr package."""

import numpy as np
import pytest
import zarr

from dmove.store import sealed, storage, zarr_arrays

RNG = np.random.default_rng(0)
ARRAYS = {
    "numbers": (("a", "b"), RNG.normal(size=(7, 3)).T),
    "ragged_chunks": (("a", "b", "c"), RNG.normal(size=(3, 41, 13)).astype("float32")),
    "swapped_bytes": (("a",), np.arange(5, dtype=">i8")),
    "bytes": (("a",), np.arange(200, dtype="uint8")),
    "flags": (("a",), np.array([True, False])),
    "text": (("a", "b"), np.array([["", "Åsa", "=1\n"]] * 101, dtype=object)),
    "fixed_text": (("a",), np.array(["x", "long"])),
    "empty": (("a", "b"), np.zeros((0, 3))),
    "scalar": ((), np.array(4, "int32")),
}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(zarr_arrays, "MAX_CHUNK_BYTES", 1000)


def test_zarr_reads_what_we_write_and_so_do_we(tmp_path):
    layouts = zarr_arrays.write_arrays(str(tmp_path), ARRAYS)
    assert not layouts["text"].is_one_chunk
    for name, (dims, values) in ARRAYS.items():
        theirs = zarr.open_array(tmp_path / name, mode="r")
        ours = zarr_arrays.read_arrays(str(tmp_path), zarr_arrays.read_layouts(str(tmp_path), {name: dims}))[name]
        assert (theirs.metadata.dimension_names or ()) == dims
        assert theirs.shape == ours.shape == values.shape
        assert theirs[...].tolist() == ours.tolist() == values.tolist()


def test_every_flipped_bit_of_metadata_is_noticed_or_harmless(tmp_path):
    values = ARRAYS["ragged_chunks"][1][:1, :12]
    sealed.write(str(tmp_path / "group"), {}, {"x": (("a", "b", "c"), values)})
    path = tmp_path / "group/x/zarr.json"
    whole = path.read_bytes()
    noticed = 0
    for index in range(len(whole)):
        flipped = bytearray(whole)
        flipped[index] ^= 1 << (index % 3)
        path.write_bytes(flipped)
        if sealed.is_whole(str(tmp_path / "group")):
            assert np.array_equal(zarr.open_array(path.parent, mode="r")[...], values)
        else:
            noticed += 1
    assert noticed > 0.95 * len(whole)


def test_a_missing_chunk_is_never_the_fill_value(tmp_path):
    layout = zarr_arrays.write_arrays(str(tmp_path), ARRAYS)["ragged_chunks"]
    (tmp_path / "ragged_chunks/c.0.1.0").unlink()
    with pytest.raises(storage.DamagedStoreError, match="missing"):
        zarr_arrays.read_arrays(str(tmp_path), {"ragged_chunks": layout})
