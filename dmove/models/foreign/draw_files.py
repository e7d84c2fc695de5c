"""Posterior draws as other samplers hand them over."""

import io
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.store import storage
from dmove.tables.delimited import parse_text
from dmove.tables.files import decompress, read_bytes
from dmove.tables.table import Table, as_numbers, as_text, frame_table

Chains = dict[str, np.ndarray]  # Each scalar variable, shaped (chain, draw).
CHAIN_COLUMNS = {"chain", ".chain", "chain__", "chain_id"}
COUNTER_COLUMNS = {"", "unnamed: 0", "draw", ".draw", "draw__", "iter", "iter__", "iteration", ".iteration", "sample"}
ANIMAL_COLUMN = "animal"


@dataclass(frozen=True)
class DrawFile:
    """A file that has been read. Its `content` is a table, an array, a mapping of arrays, or an xarray Dataset."""

    address: storage.Address
    content: Any


def read_chains(source: Any, names: Sequence[str] | None = None) -> Chains:
    """`names` name the columns of a plain array."""
    if (
        isinstance(source, list | tuple)
        and source
        and not isinstance(source[0], list | tuple | np.ndarray | float | int)
    ):
        return _joined([read_chains(each, names) for each in source])
    if isinstance(source, str | os.PathLike):
        source = load(source)
    if isinstance(source, DrawFile):
        source = source.content
    if isinstance(source, pd.DataFrame):
        source = frame_table(source, "the draws")
    if isinstance(source, Table):
        return _from_table(source)
    if hasattr(source, "posterior") or hasattr(source, "data_vars"):
        return _from_xarray(getattr(source, "posterior", source))
    if isinstance(source, Mapping):
        return _from_mapping(source)
    return _from_array(source, names)


def load(address: storage.Address) -> DrawFile:
    return DrawFile(address, _content(address))


def _content(address: storage.Address) -> Any:
    name, whole = storage.shown(address), storage.absolute(address)
    if name.lower().rstrip("/").endswith((".nc", ".nc4", ".zarr")):
        return _open_inference_data(whole, name)
    content = decompress(read_bytes(address), name)
    if name.lower().endswith((".npy", ".npz")):
        try:
            loaded = np.load(io.BytesIO(content), allow_pickle=False)
            return loaded if isinstance(loaded, np.ndarray) else dict(loaded)
        except (ValueError, OSError, EOFError) as error:
            raise InputError(f"{name} does not hold arrays of numbers ({error}). Save it again with numpy.") from error
    rows, settings = _without_stan_extras(content, name)
    return Table(name, rows, storage.digest(content), address=storage.shown(whole), notes=settings)


def split_by_animal(table: Table) -> dict[str, Table]:
    """A table with an `animal` column holds the draws of many."""
    animals = as_text(table.rows[ANIMAL_COLUMN])
    if (animals == "").any():
        raise InputError(f"{table.where(animals[animals == ''])}. Name the animal in every row.")
    rows = table.rows.drop(columns=ANIMAL_COLUMN)
    return {str(animal): replace(table, rows=own) for animal, own in rows.groupby(animals)}


def _open_inference_data(address: str, name: str) -> Any:
    import xarray as xr

    from dmove.store.zarr_stores import open_store

    is_zarr = address.lower().endswith(".zarr")
    options: dict[str, Any] = {"engine": "zarr", "consolidated": False} if is_zarr else {"engine": "h5netcdf"}
    try:
        source: Any = open_store(address) if is_zarr else io.BytesIO(read_bytes(address))
        with xr.open_dataset(source, group="posterior", **options) as data:
            return data.load()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, ImportError) as error:
        raise InputError(
            f"{name} has no ArviZ posterior that can be read ({str(error).splitlines()[0]}). Save it with to_netcdf."
        ) from error


def _without_stan_extras(content: bytes, name: str) -> tuple[pd.DataFrame, dict[str, str]]:
    """Stan's comments go, and so does its warm-up if that was saved."""
    comments = b"\n".join(re.findall(rb"(?m)^#.*", content)).decode(errors="replace")
    settings = dict(re.findall(r"(\w+)\s*=\s*(\w+)", comments))
    settings.setdefault("id", settings.get("chain_id", "1"))
    if settings.get("method", "sample") not in ("sample", "sampling"):
        raise InputError(f"{name} comes from Stan's {settings['method']}, which is no MCMC sample. Use method=sample.")
    rows = parse_text(re.sub(rb"(?m)^#[^\r\n]*", b"", content), name, lambda fields: sum(map(bool, fields)) > 1)
    if settings.get("save_warmup") in ("1", "true"):
        warm_up = int(settings.get("num_warmup", settings.get("warmup", 0)))
        rows = rows.iloc[-(-warm_up // int(settings.get("thin", 1))) :]
    return rows, settings


def with_brackets(name: str) -> str:
    """Stan writes beta[1,2] as beta.1.2, and R reads it as beta.1.2. with a last dot."""
    return re.sub(r"((?:\.\d+)+)\.?$", lambda match: f"[{match[1][1:].replace('.', ',')}]", name)


def _from_table(table: Table) -> Chains:
    rows = table.rows
    if all(re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", name) for name in rows.columns):
        raise InputError(f"{table.name} has no header. Put the variables' names in its first row.")
    chain_column = next((name for name in rows if name.lower() in CHAIN_COLUMNS), None)
    chain = as_text(rows[chain_column]) if chain_column else pd.Series("", rows.index)
    names = [name for name in rows if name not in (chain_column, ANIMAL_COLUMN) and name.lower() not in COUNTER_COLUMNS]
    numbers = _columns_as_numbers(table, names)
    if ANIMAL_COLUMN in rows and rows[ANIMAL_COLUMN].nunique() > 1:
        raise InputError(f"{table.name} holds the draws of several animals. Give each animal its own.")
    if not numbers.size:
        raise InputError(f"{table.name} holds no draws. Check the file.")
    names = list(map(with_brackets, names))
    chains = (numbers[(chain == each).to_numpy()] for each in chain.unique())
    return _joined([dict(zip(names, own.T[:, None], strict=True)) for own in chains])


def _columns_as_numbers(table: Table, names: list[str]) -> np.ndarray:
    """Draws by variables. Taking thousands of columns one by one is slow, so that is left for odd cells."""
    with suppress(ValueError, TypeError):
        return np.asarray(table.rows[names].to_numpy(), float)
    columns = [as_numbers(table.rows[name]) for name in names]
    for _, unreadable in columns:
        if len(unreadable):
            raise InputError(f"{table.where(unreadable)}, which is not a number. Give one column per variable.")
    return np.column_stack([values for values, _ in columns])


def _from_xarray(posterior: Any) -> Chains:
    chains = {}
    for name, array in posterior.data_vars.items():
        if "draw" not in array.dims:
            continue
        array = (array if "chain" in array.dims else array.expand_dims("chain")).transpose("chain", "draw", ...)
        values = np.asarray(array, dtype=float)
        for index in np.ndindex(array.shape[2:]):
            labels = ",".join(str(array[dim].to_numpy()[at]) for dim, at in zip(array.dims[2:], index, strict=True))
            chains[f"{name}[{labels}]" if index else str(name)] = values[:, :, *index]
    if not chains:
        raise InputError(
            "The posterior has no variable with a `draw` dimension. Give ArviZ's InferenceData or DataTree."
        )
    return chains


def _from_mapping(source: Mapping[str, Any]) -> Chains:
    """Arrays shaped (draw, ...), or (chain, draw, ...) if the second axis is the longer."""
    chains = {}
    for name, given in source.items():
        values = _numbers(given)
        values = values if values.ndim > 1 and values.shape[1] > values.shape[0] else values[None]
        for index in np.ndindex(values.shape[2:]):
            chains[f"{name}[{','.join(map(str, index))}]" if index else str(name)] = values[:, :, *index]
    if len({values.shape for values in chains.values()}) != 1:
        raise InputError(f"The variables {listing(source)} must all have the same numbers of chains and draws.")
    return chains


def _from_array(source: Any, names: Sequence[str] | None) -> Chains:
    values = _numbers(source)
    values = values[:, None] if values.ndim == 1 else values
    values = values[None] if values.ndim == 2 else values
    if values.ndim != 3 or values.shape[2] >= values.shape[1]:
        raise InputError(f"An array of draws is shaped {np.shape(source)}. Give (draw, term) or (chain, draw, term).")
    names = names or [f"beta[{index}]" for index in range(values.shape[2])]
    if len(names) != values.shape[2]:
        raise InputError(
            f"An array of draws has {values.shape[2]} columns, but the terms are {listing(names)}. Name each."
        )
    return dict(zip(names, np.moveaxis(values, 2, 0), strict=True))


def _numbers(given: Any) -> np.ndarray:
    try:
        return np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A {type(given).__name__} cannot be read as draws. Give an array, a table or a file."
        ) from error


def _joined(parts: list[Chains]) -> Chains:
    """Chains side by side, each cut to the last draws that all of them have."""
    for part in parts:
        if part.keys() != parts[0].keys():
            raise InputError(f"The chains differ in their variables ({listing(part.keys() ^ parts[0].keys())}).")
    length = min(values.shape[1] for part in parts for values in part.values())
    return {name: np.concatenate([part[name][:, -length:] for part in parts]) for name in parts[0]}
