"""Tables of values and their names. Values with one name are one class."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from dmove.common.errors import InputError, choices_hint, listing
from dmove.store import storage
from dmove.store.addresses import recorded
from dmove.store.inputs import split_suffix
from dmove.tables.files import read_table
from dmove.tables.table import as_numbers, as_text

from .layers import ClassNames, Layer

VALUE_HEADINGS = ("value", "code", "gridcode", "grid_code", "id")
DECLARED = "--legend"  # Stands for the column, among a layer's legends, of one that the user gave.


def by_name(values: Iterable[float], names: Iterable[str]) -> ClassNames:
    """Letter case does not count, and the first spelling is kept."""
    spellings: dict[str, str] = {}
    found: dict[str, set[float]] = {}
    for value, name in zip(values, names, strict=True):
        if name and value == value:
            found.setdefault(spellings.setdefault(name.lower(), name), set()).add(float(value))
    return {name: sorted(own) for name, own in found.items()}


def own_legend(layer: Layer) -> ClassNames:
    """The names that a layer's file gives, if there is no choice to make among them."""
    tables = [each for each in layer.legends().values() if each and not all(name.startswith("#") for name in each)]
    return tables[0] if tables and all(each == tables[0] for each in tables) and not _named_twice(tables[0]) else {}


def read_legend(source: Any, layer: Layer) -> ClassNames:
    """From FILE or FILE:COLUMN, a DataFrame, or a mapping from values to names. The file may be the layer's own."""
    column, what = None, f"The legend of {layer.name}"
    if isinstance(source, str | os.PathLike):
        source, column = split_suffix(source)
        what = storage.shown(source)
        is_own = recorded(source) in dict(layer.files) or source == layer.name
        tables = layer.legends() if is_own else _columns(read_table(source, _is_header).rows, what, column)
    elif isinstance(source, Mapping | pd.Series):
        tables = _columns(pd.DataFrame(list(source.items()), columns=["value", "name"]), what, "name")
    elif isinstance(source, pd.DataFrame):
        tables = _columns(source.rename(columns=str), what, None)
    else:
        raise InputError(f"{what} is a {type(source).__name__}. Give a file, or a mapping from values to names.")
    tables = {name: each for name, each in tables.items() if each}
    if not tables:
        raise InputError(f"{what} has no column of names. Give a table with a column of values and one of names.")
    if column is None and len(tables) > 1:
        raise InputError(
            f"{what} has several columns of names: {listing(tables)}. Choose one, as in --legend "
            f"{layer.name}=FILE:{next(iter(tables))}."
        )
    if column is not None and column not in tables:
        raise InputError(f"{what} has no column of names {column!r}. {choices_hint(column, tables)}")
    legend = tables[column or next(iter(tables))]
    if twice := _named_twice(legend):
        raise InputError(f"{what} gives several names to {listing(f'{each:g}' for each in twice)}. Keep one for each.")
    return legend


def _is_header(fields: Sequence[str]) -> bool:
    return len(fields) > 1 and any(each.strip().lower() in VALUE_HEADINGS for each in fields)


def _columns(rows: pd.DataFrame, what: str, wanted: str | None) -> dict[str, ClassNames]:
    """The `wanted` column may hold numbers, as new codes do."""
    if len(rows.columns) and not len(as_numbers(pd.Series(rows.columns[:1], dtype=object))[1]):
        raise InputError(f"{what} has no row of headings. Add one, such as value,name.")
    numeric = [name for name in rows if name != wanted and not len(as_numbers(rows[name])[1])]
    headed = [name for heading in VALUE_HEADINGS for name in numeric if name.lower() == heading]
    if not headed and len(numeric) != 1:
        raise InputError(f"{what} needs one column of the layer's values, as numbers. Give it the heading `value`.")
    values = as_numbers(rows[(headed or numeric)[0]])[0]
    return {name: by_name(values, as_text(rows[name])) for name in rows if name not in numeric}


def _named_twice(legend: ClassNames) -> list[float]:
    values = pd.Series([value for own in legend.values() for value in own])
    return sorted(set(values[values.duplicated()]))
