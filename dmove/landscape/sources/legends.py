"""Legends: tables of a layer's values and their names. Values that have the same name are one class."""

import itertools
import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from dmove.common.errors import InputError, choices_hint, listing
from dmove.store import storage
from dmove.store.addresses import address_to_record
from dmove.store.inputs import split_suffix
from dmove.tables.files import read_table
from dmove.tables.table import as_numbers, as_text

from .layers import ClassNames, Layer

VALUE_HEADINGS = ("value", "code", "gridcode", "grid_code", "id")  # In order of preference.
DECLARED_LEGEND = "--legend"  # Among a layer's legends, the key of one that the user gave.


def group_by_name(values: Iterable[float], names: Iterable[str]) -> ClassNames:
    """Return the values that have each name. Letter case does not count, and the first spelling is kept."""
    spellings: dict[str, str] = {}
    groups: dict[str, set[float]] = {}
    for value, name in zip(values, names, strict=True):
        if name and not math.isnan(value):
            spelling = spellings.setdefault(name.lower(), name)
            groups.setdefault(spelling, set()).add(float(value))
    return {name: sorted(group) for name, group in groups.items()}


def default_legend(layer: Layer) -> ClassNames:
    """Return the names that a layer's file gives, or none if there is a choice to make among them."""
    legends = [legend for legend in layer.legends().values() if not _holds_only_colours(legend)]
    if not legends:
        return {}
    first = legends[0]
    if any(legend != first for legend in legends) or _values_named_twice(first):
        return {}
    return first


def _holds_only_colours(legend: ClassNames) -> bool:
    """Return whether a legend is empty, or has only names such as #1a9850."""
    return all(name.startswith("#") for name in legend)


def read_legend(source: Any, layer: Layer) -> ClassNames:
    """Return the legend in FILE or FILE:COLUMN, a DataFrame, or a mapping from values to names.

    The file may be the layer's own.
    """
    column = None
    title = f"The legend of {layer.name}"
    if isinstance(source, str | os.PathLike):
        file, column = split_suffix(source)
        title = storage.redacted(file)
        if address_to_record(file) in dict(layer.files) or file == layer.name:
            legends = layer.legends()
        else:
            legends = _legends_in_table(read_table(file, _is_header).rows, title, column)
    elif isinstance(source, Mapping | pd.Series):
        table = pd.DataFrame(list(source.items()), columns=["value", "name"])
        legends = _legends_in_table(table, title, "name")
    elif isinstance(source, pd.DataFrame):
        legends = _legends_in_table(source.rename(columns=str), title, None)
    else:
        raise InputError(
            f"{title} is a {type(source).__name__}. Give a file, or a mapping from values to names.",
            code="not-a-legend",
        )
    return _choose_legend(legends, column, title, layer.name)


def _choose_legend(legends: Mapping[str, ClassNames], column: str | None, title: str, layer_name: str) -> ClassNames:
    """Return the legend of the chosen column, or else of the only one. `title` is what messages call the table."""
    columns = [name for name, legend in legends.items() if legend]
    if not columns:
        raise InputError(
            f"{title} has no column of names. Give a table with a column of values and one of names.",
            code="legend-without-names",
        )
    if column is None and len(columns) > 1:
        raise InputError(
            f"{title} has several columns of names: {listing(columns)}. Choose one, as in "
            f"`--legend {layer_name}=FILE:{columns[0]}`.",
            code="ambiguous-legend-column",
        )
    if column is not None and column not in columns:
        raise InputError(
            f"{title} has no column of names {column!r}. {choices_hint(column, columns)}",
            code="unknown-column",
        )
    legend = legends[column or columns[0]]
    repeated = [f"{value:g}" for value in _values_named_twice(legend)]
    if repeated:
        raise InputError(
            f"{title} gives several names to {listing(repeated)}. Keep one for each.",
            code="value-named-twice",
        )
    return legend


def _is_header(fields: Sequence[str]) -> bool:
    headings = [field.strip().lower() for field in fields]
    return len(headings) > 1 and any(heading in VALUE_HEADINGS for heading in headings)


def is_numeric(column: pd.Series) -> bool:
    """Return whether all that a table's column holds can be read as numbers."""
    _, unreadable = as_numbers(column)
    return len(unreadable) == 0


def _legends_in_table(table: pd.DataFrame, title: str, wanted: str | None) -> dict[str, ClassNames]:
    """Return a legend for each column of text, and for the `wanted` column even if it holds numbers, such as codes."""
    first_heading = pd.Series(table.columns[:1], dtype=object)
    if len(first_heading) and is_numeric(first_heading):
        raise InputError(
            f"{title} has no row of headings. Add one, such as value,name.",
            code="legend-without-headings",
        )
    numeric_columns = [name for name in table if name != wanted and is_numeric(table[name])]
    values, _ = as_numbers(table[_value_column(numeric_columns, title)])
    name_columns = [name for name in table if name not in numeric_columns]
    return {name: group_by_name(values, as_text(table[name])) for name in name_columns}


def _value_column(numeric_columns: Sequence[str], title: str) -> str:
    """Return the column of numbers that has a usual heading for values, or else the only one."""
    for heading in VALUE_HEADINGS:
        for name in numeric_columns:
            if name.lower() == heading:
                return name
    if len(numeric_columns) != 1:
        raise InputError(
            f"{title} needs one column of the layer's values, as numbers. Give it the heading `value`.",
            code="legend-without-values",
        )
    return numeric_columns[0]


def _values_named_twice(legend: ClassNames) -> list[float]:
    counts = Counter(itertools.chain.from_iterable(legend.values()))
    return sorted(value for value, count in counts.items() if count > 1)
