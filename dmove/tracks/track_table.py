"""One table of telemetry, turned into fixes. Every row that is no fix gets a reason."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj

from dmove.common.errors import InputError, listing
from dmove.common.notices import warn
from dmove.geography.crs import LON_LAT, parse_crs
from dmove.tables.table import Table, as_numbers, as_text, is_missing

from . import columns
from .location_errors import read_errors
from .record import TrackFile
from .times import STAMP, UnreadableTimesError, read_times

ANGLE = re.compile(
    r"([NSEW])?\s*(-)?(\d{1,3}(?:\.\d+)?)\s*(?:[°º]\s*"
    r"(?:(\d+(?:\.\d+)?)\s*['\u2032]\s*(?:(\d+(?:\.\d+)?)\s*[\"\u2033])?)?)?\s*([NSEW])?"
)
TRUE, FALSE = {"true", "t", "1", "yes"}, {"false", "f", "0", "no"}


@dataclass(frozen=True)
class Reading:
    """The user's word on how to read the tables."""

    overrides: columns.Overrides
    crs: pyproj.CRS | None
    time_format: str | None
    timezone: str | None


@dataclass(frozen=True)
class TrackTable:
    fixes: pd.DataFrame  # animal, time, x, y, has_clock, row, any errors, and the reason to drop the row, or ""
    others: pd.DataFrame  # The remaining columns, as they came.
    crs: pyproj.CRS | None
    understood: TrackFile
    time_problem: str | None


def understand(table: Table, reading: Reading) -> TrackTable:
    projected = reading.crs is not None and not reading.crs.is_geographic
    x_col, y_col, named_degrees = columns.find_position(table, reading.overrides, projected)
    id_col, time_cols = columns.find_id(table, reading.overrides), columns.find_time(table, reading.overrides)
    animal = as_text(table.rows[id_col]) if id_col else table.stem
    fixes = pd.DataFrame(
        {"animal": animal, "x": _coordinate(table, x_col, "ew", "W"), "y": _coordinate(table, y_col, "ns", "S")}
    )
    reasons = {
        "marked as an outlier": _hidden(table),
        "no position": ~np.isfinite(fixes[["x", "y"]]).all(axis=1) | ((fixes["x"] == 0) & (fixes["y"] == 0)),
        "no animal id": fixes["animal"] == "",
    }
    fixes["reason"] = np.select(list(reasons.values()), list(reasons), "").astype(object)
    kept = fixes["reason"] == ""
    crs = _crs(table, fixes[kept].rename(columns={"x": x_col, "y": y_col}), x_col, y_col, named_degrees, reading)

    fixes["time"], fixes["has_clock"] = pd.Series(pd.NaT, fixes.index, dtype=STAMP), False
    zone = reading.timezone or next(filter(None, map(columns.stated_zone, time_cols)), None)
    problem = None if time_cols else f"{table.name} has no column that dmove knows as a time. Name it with --time-col."
    if time_cols and kept.any():
        try:
            # Rows without a fix often have no sensible time either.
            timed = Table(table.name, table.rows.loc[kept, list(time_cols)], table.sha256)
            times = read_times(timed, time_cols, reading.time_format, zone)
            fixes.loc[kept, "time"], fixes.loc[kept, "has_clock"] = times["time"], times["has_clock"]
        except UnreadableTimesError as error:
            problem = str(error)
            warn(f"{problem} The file is read without times.")
        _check_times(table, time_cols, zone, fixes["has_clock"].any() or problem is not None)
    _check_one_zone(table, kept, crs)
    _check_placeholder_ids(table, id_col, fixes["animal"][kept])

    understood = TrackFile(
        table.name,
        table.address,
        table.sha256,
        len(fixes),
        id_col,
        list(time_cols),
        x_col,
        y_col,
        zone or "UTC",
        [],
        [],
    )
    others = table.rows.drop(columns=[x_col, y_col, *time_cols, *([id_col] if id_col else [])])
    return TrackTable(fixes.assign(row=fixes.index).join(read_errors(table)), others, crs, understood, problem)


def _check_times(table: Table, time_cols: tuple[str, ...], zone: str | None, has_clock: bool) -> None:
    keys = columns.by_key(table.rows.columns)
    zoned = [name for name in time_cols if columns.is_local(name)]
    for name in (keys[each] for each in ("timezone", "tz", "utcoffset", "gmtoffset") if each in keys):
        zoned += [] if as_text(table.rows[name]).str.upper().isin(["", "UTC", "GMT", "Z", "0"]).all() else [name]
    if zoned and zone is None:
        warn(
            f"{table.name}: {zoned[0]!r} suggests local times, but those that name no offset were read as UTC. Give "
            "--timezone."
        )
    unused = [name for key, name in keys.items() if name not in time_cols and re.search("time(?!zone)|hour|clock", key)]
    if unused and not has_clock:
        warn(
            f"{table.name} is read with dates only. If {unused[0]!r} is the time of day, give --time-col "
            f"'{time_cols[0]}+{unused[0]}'."
        )


def _check_one_zone(table: Table, kept: pd.Series, crs: pyproj.CRS | None) -> None:
    name = columns.by_key(table.rows.columns).get("utmzone")
    if name is not None and (crs is None or not crs.is_geographic):
        zones = as_text(table.rows[name][kept]).str.extract(r"(\d+)")[0].dropna().unique()
        if len(zones) > 1:
            raise InputError(
                f"{table.name} has coordinates in the UTM zones {listing(zones)}. Export it as longitude and latitude."
            )


def _check_placeholder_ids(table: Table, id_col: str | None, animals: pd.Series) -> None:
    unnamed = animals[is_missing(animals)]
    if (
        id_col
        and len(unnamed)
        and (tag := columns.find_tag(table, id_col))
        and table.rows[tag][unnamed.index].nunique() > 1
    ):
        warn(
            f"{table.name}: several tags have the id {unnamed.iloc[0]!r}, and count as one animal. Name them, or give "
            f"--id-col {tag!r}."
        )


def _coordinate(table: Table, name: str, hemisphere: str, negative: str) -> pd.Series:
    """`hemisphere` is the key of a column such as N/S, which may hold the sign."""
    numbers, unreadable = as_numbers(table.rows[name])
    angles = unreadable.map(_degrees).astype(float)
    if len(unreadable := unreadable[angles.isna()]):
        raise InputError(f"{table.where(unreadable)}, which is not a number. Correct it, or leave the cell empty.")
    numbers, sign = numbers.fillna(angles), columns.by_key(table.rows.columns).get(hemisphere)
    if sign is None or numbers.abs().max() > 360:
        return numbers
    return numbers.mask(as_text(table.rows[sign]).str.upper() == negative, -numbers.abs())


def _degrees(text: str) -> float:
    """An angle such as 45.5N, W 110.25 or 45° 30' 15" S."""
    match = ANGLE.fullmatch(text.upper().replace(",", "."))
    if match is None or (match[1] and match[6]) or max(float(match[4] or 0), float(match[5] or 0)) >= 60:
        return np.nan
    size = float(match[3]) + float(match[4] or 0) / 60 + float(match[5] or 0) / 3600
    return -size if match[2] or (match[1] or match[6]) in ("S", "W") else size


def _hidden(table: Table) -> pd.Series:
    """Movebank's rule: `visible` alone decides; without it, any outlier mark that is not overruled."""
    keys = columns.by_key(table.rows.columns)

    def says(key: str, words: set[str]) -> pd.Series:
        return as_text(table.rows[keys[key]]).str.lower().isin(words)

    if "visible" in keys:
        return says("visible", FALSE)
    hidden = pd.Series(False, table.rows.index)
    for key in keys:
        if key.endswith("markedoutlier"):
            hidden |= says(key, TRUE)
    return hidden & ~says("manuallymarkedvalid", TRUE) if "manuallymarkedvalid" in keys else hidden


def _crs(
    table: Table, fixes: pd.DataFrame, x_col: str, y_col: str, named_degrees: bool, reading: Reading
) -> pyproj.CRS | None:
    x, y = fixes[x_col], fixes[y_col]
    in_degrees = len(fixes) == 0 or max(x.abs().median(), y.abs().median()) <= 360
    crs = reading.crs
    if crs is None and table.crs is not None and x_col.startswith("geometry."):
        crs = parse_crs(table.crs, table.name)
    if named_degrees and in_degrees and len(fixes) and crs is not None and not crs.is_geographic:
        raise InputError(f"{table.name}: {x_col} and {y_col} are degrees, but --crs is {crs.name}. Leave out --crs.")
    if crs is None and named_degrees and in_degrees:
        crs = LON_LAT
    if crs is not None and crs.is_geographic:
        for bad in (y[y.abs() > 90], x[(x < -360) | (x > 360)]):
            if len(bad):
                swapped = x.abs().max() <= 90 and y.abs().max() <= 360 and len(bad) > len(y) / 2
                remedy = (
                    f"The columns look swapped; try --x-col {y_col!r} --y-col {x_col!r}."
                    if swapped
                    else "Correct the row, or give the right --crs."
                )
                raise InputError(f"{table.where(bad)}, which is impossible in degrees. {remedy}")
    return crs
