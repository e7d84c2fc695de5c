"""One table of telemetry, turned into fixes. Every row that is no fix gets a reason."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyproj

from dmove.common.errors import InputError, template_of
from dmove.common.notices import warn
from dmove.tables.table import SourceTable, as_text
from dmove.tracks import columns
from dmove.tracks.animal_table import deployment_times
from dmove.tracks.record import TrackFile, TrackOptions
from dmove.tracks.tracks import NOT_DEPLOYED

from . import coordinates, flags
from .error_columns import read_errors
from .id_column import find_id_by_contents, warn_of_placeholder_ids
from .time_columns import read_fix_times

NO_POSITION = "no position"
NO_ID = "no animal id"
# In a row under the header: a unit, or a rule of dashes.
UNIT_CELL = re.compile(
    r"(?i)[-=_]{3,}|[\[(].*[\])]|°.*|(decimal[ _]?)?deg.*|d+([.,]d+)?|k?m|(kilo)?met(re|er)s?|wgs ?84"
)
NUMBER_CELL = r"[\[(]?-?[\d.,]+[\])]?"


@dataclass(frozen=True)
class TrackTable:
    """The rows of one table, with the meaning of its columns settled.

    Attributes:
        fixes: Each row's animal, time, x, y, has_clock, row, any errors, and the reason to drop it, or "".
        others: The remaining columns, as they came.
        crs: The coordinates' CRS, if it is known.
        source: The record of the table and of the columns that were taken from it.
        time_problem: Why the table has no times, as the template of a message, or None if it has them.
    """

    fixes: pd.DataFrame
    others: pd.DataFrame
    crs: pyproj.CRS | None
    source: TrackFile
    time_problem: str | None


def parse_track_table(
    table: SourceTable, options: TrackOptions, overrides: columns.ColumnOverrides, stated_crs: pyproj.CRS | None
) -> TrackTable:
    """Return a table's rows as fixes. `stated_crs` is the user's."""
    table = _without_unit_rows(table, overrides)
    prefer_projected = stated_crs is not None and not stated_crs.is_geographic
    x_col, y_col, named_as_degrees = columns.find_position(table, overrides, prefer_projected)
    fixes = coordinates.read_coordinates(table, x_col, y_col)

    id_col = options.id_col or columns.find_id(table)
    id_parts: list[str] = []
    if id_col:
        fixes["animal"], id_parts = columns.named_ids(table, id_col)
    else:
        fixes["animal"] = table.stem
    fixes["reason"] = _reasons_to_drop(table, fixes, [x_col, y_col, *id_parts])
    is_fix = fixes["reason"] == ""

    crs = coordinates.find_crs(table, fixes[is_fix], x_col, y_col, named_as_degrees, stated_crs)
    coordinates.check_one_utm_zone(table, is_fix, crs)
    fixes[["x", "y"]] *= coordinates.scale_to_metres(table, x_col, crs)

    # Rows without a fix often have no sensible time either.
    rows_of_fixes = table if is_fix.all() else replace(table, rows=table.rows[is_fix])
    times = read_fix_times(rows_of_fixes, options, overrides, taken=[x_col, y_col, *id_parts])
    fixes["time"] = times.values["time"]
    fixes["has_clock"] = times.values["has_clock"].reindex(fixes.index, fill_value=False)

    taken = [x_col, y_col, *times.names, *id_parts]
    errors, error_cols = read_errors(table, fixes[is_fix], crs, options, taken)
    if id_col is None and is_fix.any():
        id_col = find_id_by_contents(table, fixes[is_fix], crs, [*taken, *error_cols])
        if id_col:
            fixes["animal"], id_parts = columns.named_ids(table, id_col)
            fixes.loc[is_fix & (fixes["animal"] == ""), "reason"] = NO_ID
    warn_of_placeholder_ids(table, id_col, fixes["animal"][is_fix])
    undeployed = _rows_outside_deployment(rows_of_fixes, fixes["time"][is_fix], options)
    fixes.loc[undeployed, "reason"] = NOT_DEPLOYED

    if len(id_parts) == 1 and "+" not in (id_col or ""):
        id_col = id_parts[0]  # This is spelt as in the table, and not as the user typed it.
    used_cols = [x_col, y_col, *times.names]
    # The parts of a joined id, such as the site, stay as traits.
    if id_col in id_parts:
        used_cols.append(id_col)
    source = TrackFile(
        file=table.name,
        address=table.address,
        sha256=table.sha256,
        rows=len(fixes),
        id=id_col,
        time=list(times.names),
        x=x_col,
        y=y_col,
        timezone=times.zone,
        error_columns=error_cols,
        error_model=[],
    )
    fixes = fixes.assign(row=fixes.index).join(errors)
    return TrackTable(fixes, table.rows.drop(columns=used_cols), crs, source, times.problem)


def _without_unit_rows(table: SourceTable, overrides: columns.ColumnOverrides) -> SourceTable:
    """Return the table without any rows of units or dashes under its header, and with the units that they state."""
    x_col, _, _ = columns.find_position(table, overrides, prefer_projected=False)
    units: dict[str, str] = {}
    while len(table.rows):
        first_x = str(table.rows[x_col].iloc[0]).strip()
        if not UNIT_CELL.fullmatch(first_x):
            break
        cells = as_text(table.rows.iloc[0])
        if cells.str.fullmatch(NUMBER_CELL).any():
            break
        stated = cells[cells.str.contains(r"[^-=_]")]
        units = stated.to_dict() | units
        table = replace(table, rows=table.rows.iloc[1:], units=units)
    return table


def _reasons_to_drop(table: SourceTable, fixes: pd.DataFrame, taken: list[str]) -> np.ndarray:
    """Return for each row the first reason that applies, or "" if it is a fix."""
    applies = flags.marked_rows(table, table.rows.drop(columns=taken), fixes["animal"])
    is_finite = np.isfinite(fixes[["x", "y"]]).all(axis=1)
    is_at_origin = (fixes["x"] == 0) & (fixes["y"] == 0)  # Collars write a failed fix so.
    applies[NO_POSITION] = ~is_finite | is_at_origin
    applies[NO_ID] = fixes["animal"] == ""
    # Numbers are selected and then looked up, so that all rows share the same few strings.
    reasons = np.array(["", *applies], dtype=object)
    reason_number = np.select(list(applies.values()), range(1, len(reasons)))
    return reasons[reason_number]


def _rows_outside_deployment(table: SourceTable, time: pd.Series, options: TrackOptions) -> pd.Index:
    """Return the rows that are outside the deployment which they state themselves."""
    no_rows = time.index[:0]
    if time.isna().all() or not columns.deployment_columns(table):
        return no_rows
    try:
        deployment = deployment_times(table, options.time_format, options.timezone)
    except InputError as error:
        warn(f"{template_of(error)} The dates of deployment are not applied.", code="deployments-not-applied")
        return no_rows
    return time.index[(time < deployment["start"]) | (time > deployment["end"])]
