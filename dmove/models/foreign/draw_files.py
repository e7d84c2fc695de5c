"""Read posterior draws as other samplers hand them over: in files, tables, arrays or ArviZ objects."""

import io
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.store import storage
from dmove.tables.delimited import parse_text
from dmove.tables.files import decompress, read_bytes
from dmove.tables.table import SourceTable, as_numbers, as_text, frame_table

# The draws of each scalar variable, shaped (chain, draw).
Chains = dict[str, np.ndarray]

# The columns of a table that are no variables. The first two sets are compared in lower case.
CHAIN_COLUMNS = {"chain", ".chain", "chain__", "chain_id"}
COUNTER_COLUMNS = {"", "unnamed: 0", "draw", ".draw", "draw__", "iter", "iter__", "iteration", ".iteration", "sample"}
ANIMAL_COLUMN = "animal"


@dataclass(frozen=True)
class DrawFile:
    """A file that has been read. Its `content` is a table, an array, a mapping of arrays, or an xarray Dataset."""

    address: storage.Address
    content: Any


def read_chains(source: Any, names: Sequence[str] | None = None) -> Chains:
    """Return the chains in any source that `dmove.Draws` takes. `names` name the columns of a plain array."""
    if _is_list_of_sources(source):
        return _join_chains([read_chains(part, names) for part in source])
    if isinstance(source, str | os.PathLike):
        source = load(source)
    if isinstance(source, DrawFile):
        source = source.content
    if isinstance(source, pd.DataFrame):
        source = frame_table(source, "the draws")

    if isinstance(source, SourceTable):
        return _from_table(source)
    if hasattr(source, "posterior"):
        return _from_xarray(source.posterior)
    if hasattr(source, "data_vars"):
        return _from_xarray(source)
    if isinstance(source, Mapping):
        return _from_mapping(source)
    return _from_array(source, names)


def _is_list_of_sources(source: Any) -> bool:
    """Return whether this lists files or tables, and is not an array that is written as a list."""
    if not isinstance(source, list | tuple) or not source:
        return False
    return not isinstance(source[0], list | tuple | np.ndarray | float | int)


def load(address: storage.Address) -> DrawFile:
    """Return a file's content, which is read according to its suffix: as ArviZ's, as NumPy's, or else as text."""
    name = storage.redacted(address)
    absolute = storage.absolute(address)
    if name.lower().rstrip("/").endswith((".nc", ".nc4", ".zarr")):
        return DrawFile(address, _read_arviz(absolute, name))

    content = decompress(read_bytes(address), name)
    if name.lower().endswith((".npy", ".npz")):
        return DrawFile(address, _read_numpy(content, name))

    rows, stan_settings = _read_text(content, name)
    table = SourceTable(name, rows, storage.digest(content), address=storage.redacted(absolute), notes=stan_settings)
    return DrawFile(address, table)


def _read_arviz(address: str, name: str) -> Any:
    """Return the group `posterior` of a NetCDF file or a Zarr store, as an xarray Dataset."""
    # These are slow to import, and few files need them.
    import xarray as xr

    from dmove.store.zarr_stores import open_store

    source: Any
    options: dict[str, Any]
    try:
        if address.lower().endswith(".zarr"):
            source = open_store(address)
            options = {"engine": "zarr", "consolidated": False}
        else:
            source = io.BytesIO(read_bytes(address))
            options = {"engine": "h5netcdf"}
        with xr.open_dataset(source, group="posterior", **options) as posterior:
            return posterior.load()
    except InputError:  # It is a ValueError too, and has a better message.
        raise
    except (OSError, ValueError, KeyError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"{name} has no ArviZ posterior that can be read ({cause}). Save it with to_netcdf.",
            code="unreadable-draws",
        ) from error


def _read_numpy(content: bytes, name: str) -> np.ndarray | dict[str, np.ndarray]:
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        return loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, OSError, EOFError) as error:
        raise InputError(
            f"{name} does not hold arrays of numbers ({error}). Save it again with numpy.",
            code="unreadable-draws",
        ) from error


def _read_text(content: bytes, name: str) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the rows of a text file, without any warm-up that Stan saved, and the settings in Stan's comments."""
    comments = b"\n".join(re.findall(rb"(?m)^#.*", content)).decode(errors="replace")
    settings = dict(re.findall(r"(\w+)\s*=\s*(\w+)", comments))
    settings.setdefault("id", settings.get("chain_id", "1"))
    if settings.get("method", "sample") not in ("sample", "sampling"):
        raise InputError(
            f"{name} comes from Stan's {settings['method']}, which is no MCMC sample. Use method=sample.",
            code="not-mcmc-draws",
        )

    without_comments = re.sub(rb"(?m)^#[^\r\n]*", b"", content)
    rows = parse_text(without_comments, name, _has_several_fields)
    if settings.get("save_warmup") in ("1", "true"):
        warm_up = int(settings.get("num_warmup", settings.get("warmup", 0)))
        thinning = int(settings.get("thin", 1))
        rows = rows.iloc[math.ceil(warm_up / thinning) :]
    return rows, settings


def _has_several_fields(fields: Iterable[str]) -> bool:
    return sum(1 for text in fields if text) > 1


def split_by_animal(table: SourceTable) -> dict[str, SourceTable]:
    """Return each animal's draws, from a table that has the column `animal`."""
    animals = as_text(table.rows[ANIMAL_COLUMN])
    unnamed = animals[animals == ""]
    if len(unnamed):
        raise InputError(f"{table.where(unnamed)}. Name the animal in every row.", code="draws-without-animal")
    by_animal = table.rows.drop(columns=ANIMAL_COLUMN).groupby(animals)
    return {str(animal): replace(table, rows=rows) for animal, rows in by_animal}


def with_brackets(name: str) -> str:
    """Return a name with its indices in brackets. Stan writes beta[1,2] as beta.1.2, and R adds a last dot to that."""

    def bracketed(match: re.Match[str]) -> str:
        indices = match[1].removeprefix(".").replace(".", ",")
        return f"[{indices}]"

    return re.sub(r"((?:\.\d+)+)\.?$", bracketed, name)


def _element_name(variable: object, indices: Sequence[object]) -> str:
    """Return the name of one element of a variable, such as beta[0,1], or the variable's own if it is a scalar."""
    if not indices:
        return str(variable)
    return f"{variable}[{','.join(map(str, indices))}]"


def _from_table(table: SourceTable) -> Chains:
    """Return the chains of a table that has a column for each variable, and perhaps one for the chain."""
    rows = table.rows
    if all(re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", name) for name in rows.columns):
        raise InputError(
            f"{table.name} has no header. Put the variables' names in its first row.",
            code="draws-without-header",
        )
    chain_column = next((name for name in rows if name.lower() in CHAIN_COLUMNS), None)
    chain_of_row = as_text(rows[chain_column]) if chain_column else pd.Series("", rows.index)
    columns = [name for name in rows if name not in (chain_column, ANIMAL_COLUMN)]
    columns = [name for name in columns if name.lower() not in COUNTER_COLUMNS]

    numbers = _columns_as_numbers(table, columns)
    if ANIMAL_COLUMN in rows and rows[ANIMAL_COLUMN].nunique() > 1:
        raise InputError(
            f"{table.name} holds the draws of several animals. Give each animal its own.",
            code="draws-of-several-animals",
        )
    if not numbers.size:
        raise InputError(f"{table.name} holds no draws. Check the file.", code="no-draws")

    names = [with_brackets(name) for name in columns]
    parts = []
    for chain in chain_of_row.unique():
        draws = numbers[(chain_of_row == chain).to_numpy()]
        parts.append(dict(zip(names, draws.T[:, None], strict=True)))
    return _join_chains(parts)


def _columns_as_numbers(table: SourceTable, names: list[str]) -> np.ndarray:
    """Return the columns as numbers, shaped (draws, variables)."""
    # Taking thousands of columns one by one is slow, so that is done only if some cell is odd.
    with suppress(ValueError, TypeError):
        return np.asarray(table.rows[names].to_numpy(), float)

    columns = []
    for name in names:
        values, unreadable = as_numbers(table.rows[name])
        if len(unreadable):
            raise InputError(
                f"{table.where(unreadable)}, which is not a number. Give one column per variable.",
                code="unreadable-draws",
            )
        columns.append(values)
    return np.column_stack(columns)


def _from_xarray(posterior: Any) -> Chains:
    """Return the chains of a Dataset. A variable's elements are named by their coordinates."""
    chains = {}
    for name, array in posterior.data_vars.items():
        if "draw" not in array.dims:
            continue
        if "chain" not in array.dims:
            array = array.expand_dims("chain")
        array = array.transpose("chain", "draw", ...)
        values = np.asarray(array, dtype=float)
        coordinates = [array[dimension].to_numpy() for dimension in array.dims[2:]]
        for index in np.ndindex(array.shape[2:]):
            labels = [coordinates[axis][position] for axis, position in enumerate(index)]
            chains[_element_name(name, labels)] = values[:, :, *index]
    if not chains:
        raise InputError(
            "The posterior has no variable with a `draw` dimension. Give ArviZ's InferenceData or DataTree.",
            code="no-draws",
        )
    return chains


def _from_mapping(source: Mapping[str, Any]) -> Chains:
    """Return the chains of arrays that are shaped (draw, ...), or (chain, draw, ...) if the second axis is longer."""
    chains = {}
    for name, given in source.items():
        values = _as_floats(given)
        has_chain_axis = values.ndim > 1 and values.shape[1] > values.shape[0]
        if not has_chain_axis:
            values = values[None]
        for index in np.ndindex(values.shape[2:]):
            chains[_element_name(name, index)] = values[:, :, *index]

    shapes = {values.shape for values in chains.values()}
    if len(shapes) != 1:
        raise InputError(
            f"The variables {listing(source)} must all have the same numbers of chains and draws.",
            code="bad-draws-shape",
        )
    return chains


def _from_array(source: Any, names: Sequence[str] | None) -> Chains:
    """Return the chains of an array that is shaped (draw,), (draw, term) or (chain, draw, term)."""
    values = _as_floats(source)
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim == 2:
        values = values[None]
    if values.ndim != 3 or values.shape[2] >= values.shape[1]:
        raise InputError(
            f"An array of draws is shaped {np.shape(source)}. Give (draw, term) or (chain, draw, term).",
            code="bad-draws-shape",
        )

    term_count = values.shape[2]
    names = names or [f"beta[{index}]" for index in range(term_count)]
    if len(names) != term_count:
        raise InputError(
            f"An array of draws has {term_count} columns, but the terms are {listing(names)}. Name each.",
            code="bad-draws-shape",
        )
    return dict(zip(names, np.moveaxis(values, 2, 0), strict=True))


def _as_floats(given: Any) -> np.ndarray:
    try:
        return np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A {type(given).__name__} cannot be read as draws. Give an array, a table or a file.",
            code="unreadable-draws",
        ) from error


def _join_chains(parts: list[Chains]) -> Chains:
    """Return all the parts' chains side by side, each cut to as many of its last draws as the shortest has."""
    names = parts[0].keys()
    lengths = []
    for part in parts:
        if part.keys() != names:
            raise InputError(
                f"The chains differ in their variables ({listing(part.keys() ^ names)}).",
                code="chains-differ",
            )
        lengths += [values.shape[1] for values in part.values()]

    length = min(lengths)
    joined = {}
    for name in names:
        joined[name] = np.concatenate([part[name][:, -length:] for part in parts])
    return joined
