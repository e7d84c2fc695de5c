"""Maps as sums of waves. All animals of a study use the same waves, so that their residuals can be compared."""

import functools
import math
import zlib
from typing import Any

import numpy as np

from dmove.inference.arrays import Floats

from .lattice import Lattice

BANDS, WAVES_PER_BAND = 36, 32
WAVES = BANDS * WAVES_PER_BAND
# Band s holds the frequencies from EDGES[s + 1] up to EDGES[s], in cycles per cell: half an octave.
EDGES = 2.0 ** -(np.arange(BANDS + 1) / 2 + 0.5) * 1.001
_SHARES = (np.arange(WAVES_PER_BAND) + 0.5) / WAVES_PER_BAND
# Within a band the waves cover a half ring evenly: by area along the radius, and by the golden ratio around it.
_RADII = EDGES[1:, None] * np.sqrt(1 + _SHARES)
_ANGLES = np.pi * (np.arange(WAVES).reshape(BANDS, -1) * (math.sqrt(5) - 1) / 2 % 1)
FREQUENCIES = _RADII * np.array([np.sin(_ANGLES), np.cos(_ANGLES)])  # down and across, by bands by waves


def band_of(frequency: Any) -> Any:
    return np.minimum(np.searchsorted(-EDGES, -frequency, "right") - 1, BANDS - 1).clip(0)


def bands_of(lattice: Lattice) -> slice:
    """Those that the lattice can show: from half a cycle over its length, to half a cycle for each node."""
    finest, broadest = (band_of(0.5 / (lattice.spacing * nodes)) for nodes in (1, max(lattice.shape)))
    return slice(int(finest), int(broadest) + 1)


def amplitudes(maps: Floats, lattice: Lattice, bands: slice) -> np.ndarray:
    """The sum over nodes of a map times exp(2 pi i f'place), as maps by bands by waves."""
    (rows, columns), count = lattice.shape, len(maps)
    down, across = (
        _phases(np.outer(first + lattice.spacing * np.arange(side), frequency[bands]))
        for first, side, frequency in zip(lattice.origin, lattice.shape, FREQUENCIES, strict=True)
    )
    # A real matrix times a complex one, as one real product.
    along = (maps.reshape(-1, columns).astype(np.float32) @ across.view(np.float32)).view(np.complex64)
    return np.einsum("mrw,rw->mw", along.reshape(count, rows, -1), down).reshape(count, -1, WAVES_PER_BAND)


def _phases(cycles: Floats) -> np.ndarray:
    angles = (2 * np.pi * (cycles - np.floor(cycles))).astype(np.float32)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1).view(np.complex64)[..., 0]


@functools.lru_cache(maxsize=256)
def random_phases(key: str) -> np.ndarray:
    """One for each wave, the same wherever the key is. They stand for a layer that was laid out at random."""
    return _phases(np.random.default_rng(zlib.crc32(key.encode())).random((BANDS, WAVES_PER_BAND)))


def band_covariances(fields: Floats, weight: Floats, lattice: Lattice, bands: slice) -> Floats:
    """The part of the fields' covariance that lies in each band, where the `weight` is: bands by fields by fields.

    The cosine transform mirrors a field at the edges, so a trend across the lattice is a broad wave and no cliff.
    """
    down, across = map(_cosines, lattice.shape)
    rows, columns = (np.arange(side) / (2 * side * lattice.spacing) for side in lattice.shape)
    band = band_of(np.hypot(rows[:, None], columns)).clip(bands.start, bands.stop - 1)
    band[0, 0] = -1
    scale = np.abs(fields).max(axis=(1, 2), keepdims=True) + 1e-300  # Keeps any units within single precision.
    spectrum, root = (
        down @ (fields / scale).astype(np.float32) @ across.T,
        np.sqrt(weight / weight.sum(), dtype=np.float32),
    )
    found = np.zeros((bands.stop - bands.start, len(fields), len(fields)))
    for place in range(len(found)):
        inside = band == bands.start + place
        high, wide = (1 + np.flatnonzero(inside.any(axis=axis)).max(initial=0) for axis in (1, 0))
        part = down[:high].T @ (spectrum * inside)[:, :high, :wide] @ across[:wide]
        part = (part * root).reshape(len(fields), -1)
        found[place] = part @ part.T
    return found * np.outer(scale, scale)


@functools.lru_cache(maxsize=16)
def _cosines(side: int) -> Floats:
    basis = np.cos(np.pi * np.outer(np.arange(side), np.arange(side) + 0.5) / side)
    return (basis / np.linalg.norm(basis, axis=1, keepdims=True)).astype(np.float32)
