"""Layers from xarray objects, and from the Zarr and NetCDF files that xarray opens."""

import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from affine import Affine

from dmove.common.errors import InputError, RunError, choices_hint, listing
from dmove.geography.crs import LON_LAT, parse_crs
from dmove.geography.geometry import Window
from dmove.landscape.layout import CHUNK
from dmove.landscape.timeline import date_text
from dmove.store import storage

from .dated import dated, dates_in
from .layers import DATES_OPEN, ClassNames, Layer, Read, by_tiles, float_type
from .legends import by_name

X_NAMES, Y_NAMES = ("x", "lon", "longitude", "easting"), ("y", "lat", "latitude", "northing")
TIME_NAMES = ("time", "date", "year", "t")  # Such an axis may have its dates as text or as years.
LAZILY: dict[str, Any] = {"chunks": None, "decode_times": False, "decode_timedelta": False, "cache": False}
KEPT_BYTES = 1 << 27  # Of each layer's own chunks, decoded.


def open_zarr(address: str, zarr_format: int) -> Any:
    """A lazy Dataset. Where the store cannot be listed, its consolidated metadata has to name the variables."""
    import xarray as xr

    from dmove.store.zarr_stores import open_store

    # Others may leave out chunks that hold no data, but we never do.
    store: Any = open_store(address, is_strict=zarr_format == 3 and storage.read_label(address) is not None)
    opening = partial(xr.open_dataset, store, engine="zarr", zarr_format=zarr_format, **LAZILY)
    with _explaining(address):
        dataset = opening(consolidated=False)
        if storage.is_remote(address) and not dataset.variables:
            dataset = opening(consolidated=True)
    return dataset[sorted(dataset.variables, key=str)]  # They come in the order in which they were fetched.


def open_netcdf(file: Any, address: str, variable: str | None) -> Any:
    """A lazy Dataset, without the rasters other than `variable`, if one is named."""
    import xarray as xr

    with _explaining(address):
        dataset = xr.open_dataset(file, **LAZILY)
    rasters = [str(name) for name, array in dataset.data_vars.items() if _axis(array, X_NAMES)]
    if variable is None:
        return dataset
    if variable not in rasters:
        dataset.close()
        raise InputError(f"{storage.shown(address)} names no raster in that file. {choices_hint(variable, rasters)}")
    chosen = dataset.drop_vars(set(rasters) - {variable})
    chosen.set_close(dataset.close)
    return chosen


@contextmanager
def _explaining(address: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, ImportError) as error:
        cause = storage.shown(str(error).partition("\n")[0])
        raise InputError(
            f"xarray cannot open {storage.shown(address)} ({cause}). Export the raster as GeoTIFF."
        ) from error


def from_object(source: Any, origin: str, stem: str) -> list[Layer]:
    import xarray as xr

    if isinstance(source, xr.DataArray):
        return _bands(source, source, str(source.name or ""), origin)
    if not isinstance(source, xr.Dataset):
        raise InputError(f"A raster cannot be a {type(source).__name__}. Give a path, or an xarray object.")
    arrays = {
        str(name): array for name, array in source.data_vars.items() if _axis(array, X_NAMES) and _axis(array, Y_NAMES)
    }
    if not arrays:
        raise InputError(
            f"{origin} has no variable on x and y (or lon and lat). Its dimensions: {listing(source.dims)}."
        )
    unnamed = {"band_data", "__xarray_dataarray_variable__"}
    return [
        layer
        for name, array in arrays.items()
        for layer in _bands(
            array, source, (stem or name) if name in unnamed else array.attrs.get("layer", name), origin
        )
    ]


def _axis(array: Any, names: tuple[str, ...]) -> str | None:
    return next((dim for dim in array.dims if str(dim).lower() in names), None)


def _bands(array: Any, container: Any, name: str, origin: str, kept_bytes: int = KEPT_BYTES) -> list[Layer]:
    x_dim, y_dim = _axis(array, X_NAMES), _axis(array, Y_NAMES)
    if x_dim not in array.coords or y_dim not in array.coords or x_dim is None:
        raise InputError(f"{origin} has the dimensions {listing(array.dims)}. A raster needs x and y coordinates.")
    if (found := _time_axis(array, origin)) is not None:
        return _by_date(array, *found, lambda one: _bands(one, container, name, origin, kept_bytes // DATES_OPEN))
    array = array.squeeze([dim for dim in array.dims if dim not in (x_dim, y_dim) and array.sizes[dim] == 1])
    extra = [dim for dim in array.dims if dim not in (x_dim, y_dim)]
    if extra and extra not in (["band"], ["variable"], ["layer"]):
        raise InputError(
            f"{name!r} of {origin} also varies by {listing(extra)}. Select or average over that first; "
            "or if it is time, give it dates."
        )
    (left, width), (top, height) = _spacing(array[x_dim], origin), _spacing(array[y_dim], origin)
    crs = _crs(array, container, origin) or (LON_LAT if x_dim.lower().startswith("lon") else None)
    window = Window(0, array.sizes[y_dim], 0, array.sizes[x_dim])
    # An array that xarray has not decoded still has these in its attributes.
    scale, offset = array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)
    no_data = [
        array.attrs[key] for key in ("_FillValue", "missing_value", "nodata") if array.attrs.get(key) is not None
    ]
    dtype = float_type(array.dtype, (scale, offset) != (1, 0))

    def layer(band: Any, band_name: str) -> Layer:
        def read(part: Window) -> np.ndarray:
            wanted = band.variable.isel(dict(zip((y_dim, x_dim), part.slices, strict=True)))
            try:
                stored = wanted.compute().transpose(y_dim, x_dim).to_numpy()
            except (InputError, RunError):
                raise
            except (OSError, RuntimeError, ValueError, EOFError, zlib.error) as error:
                raise InputError(f"{origin} is damaged or cannot be read ({error}). Copy it again.") from error
            missing = np.isin(stored, np.array(no_data, dtype=float).astype(float_type(stored.dtype)))
            return np.where(missing, np.nan, stored.astype(dtype) * scale + offset).astype(dtype)

        place = Affine(width, 0, left, 0, height, top)
        is_loaded = band.variable._in_memory  # noqa: SLF001  (xarray has no public way to ask without loading.)
        reader = read if is_loaded else _by_own_chunks(read, band, (y_dim, x_dim), window, dtype, kept_bytes)
        legends = partial(_legends, array.attrs)
        return Layer(band_name, origin, crs, place, window, dtype, reader, legends=legends, is_loaded=is_loaded)

    described = array.attrs.get("long_name")
    if not extra:
        return [layer(array, name or (described if isinstance(described, str) else ""))]
    labels = array[extra[0]].to_numpy()
    if isinstance(described, list | tuple) and len(described) == len(labels):
        labels = np.array(described)
    names = [label if isinstance(label, str) else f"{name or 'band'}_{label}" for label in labels.tolist()]
    return [layer(array.isel({extra[0]: place}), each) for place, each in enumerate(names)]


def _time_axis(array: Any, origin: str) -> tuple[str, list[float]] | None:
    """The dimension that has dates, and those in seconds."""
    for dim in (each for each in array.dims if each in array.coords and str(each).lower() not in X_NAMES + Y_NAMES):
        try:
            if (dates := _dates(array[dim])) is not None:
                return dim, dates
        except (ValueError, OverflowError, ImportError) as error:
            if array.sizes[dim] > 1:
                raise InputError(
                    f"The times of {origin} cannot be read ({str(error).partition('. ')[0]}). Give {dim} dates of the "
                    "standard calendar."
                ) from error
    return None


def _dates(axis: Any) -> list[float] | None:
    import xarray as xr

    values, name = axis.to_numpy(), str(axis.name).lower()
    if values.dtype.kind in "iuf" and " since " in str(axis.attrs.get("units", "")):
        values = xr.decode_cf(xr.Dataset({"dates": ("place", values, axis.attrs)}))["dates"].to_numpy()
    elif values.dtype.kind in "iufUO" and name in TIME_NAMES and not hasattr(values[0], "year"):
        named = dates_in([str(each).removesuffix(".0") for each in values])
        return named and named.dates
    if values.dtype.kind == "O" and hasattr(values[0], "year"):  # Dates with a zone, or of another calendar.
        values = pd.to_datetime([each.isoformat() for each in values], utc=True).tz_localize(None).to_numpy()
    if values.dtype.kind != "M":
        return None
    if np.isnat(values).any():
        raise ValueError("one is missing")
    return np.round((values - np.datetime64(0, "s")) / np.timedelta64(1, "s")).tolist()


def _by_date(array: Any, dim: str, dates: list[float], bands_of: Callable[[Any], list[Layer]]) -> list[Layer]:
    def band(place: int, number: int) -> Layer:
        return bands_of(array.isel({dim: place}, drop=True))[number]

    first = bands_of(array.isel({dim: 0}, drop=True))
    if len(set(dates)) < len(dates):
        twice = date_text(next(each for each in dates if dates.count(each) > 1))
        raise InputError(f"{first[0].origin} has the time {twice} twice. Keep one.")
    return [
        dated([(date, partial(band, place, number)) for place, date in enumerate(dates)], "its axis of time")
        for number in range(len(first))
    ]


def _by_own_chunks(read: Read, band: Any, dims: tuple[Any, Any], window: Window, dtype: np.dtype, size: int) -> Read:
    """A chunk is decoded whole for any part of it, so one that is larger than ours is kept for our next."""
    rows, columns = (band.encoding.get("preferred_chunks", {}).get(dim, 0) for dim in dims)
    if not (isinstance(rows, int) and isinstance(columns, int) and rows * columns > CHUNK**2):
        return read
    kept = size // (rows * columns * dtype.itemsize)
    return by_tiles(read, window, (rows, columns), kept) if kept else read


def _legends(attributes: Mapping[str, Any]) -> dict[str, ClassNames]:
    """As the CF conventions give them."""
    names, values = str(attributes.get("flag_meanings", "")).split(), np.ravel(attributes.get("flag_values", []))
    if len(names) != len(values) or values.dtype.kind not in "iuf":
        return {}
    return {"flag_meanings": by_name(values, names)}


def _spacing(coordinate: Any, origin: str) -> tuple[float, float]:
    """The first cell's outer edge, and the signed step."""
    centres = coordinate.to_numpy().astype(float)
    step = (centres[-1] - centres[0]) / max(1, len(centres) - 1)
    if step == 0 or not np.abs(centres - centres[0] - step * np.arange(len(centres))).max() < 0.05 * abs(step):
        raise InputError(f"{origin}: {coordinate.name} is not evenly spaced. Resample the raster to a regular grid.")
    return float(centres[0] - step / 2), float(step)


def _crs(array: Any, container: Any, origin: str) -> pyproj.CRS | None:
    variables = getattr(container, "variables", container.coords)
    for name in (array.attrs.get("grid_mapping"), array.encoding.get("grid_mapping"), "spatial_ref", "crs"):
        if name in variables:
            attributes = variables[name].attrs
            if wkt := attributes.get("crs_wkt") or attributes.get("spatial_ref"):
                return parse_crs(wkt, origin)
            if "grid_mapping_name" in attributes:
                return pyproj.CRS.from_cf(attributes)
    declared = array.attrs.get("crs") or container.attrs.get("crs")
    return parse_crs(declared, origin) if declared else None
