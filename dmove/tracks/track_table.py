"""One table of telemetry, turned into fixes. Every row that is no fix gets a reason."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyproj

from dmove.common.errors import InputError, listing, template_of
from dmove.common.notices import note, warn
from dmove.geography.crs import LON_LAT, parse_crs
from dmove.tables.table import Table, as_numbers, as_text, is_missing

from . import columns, contents, flags
from .deployments import periods
from .error_columns import read_errors
from .record import TrackFile, TrackOptions
from .times.parsed import STAMP, UnreadableTimesError
from .times.reading import read_times
from .tracks import NOT_DEPLOYED, metric_points

ANGLE = re.compile(
    r"([NSEW])?\s*(-)?(\d{1,3}(?:\.\d+)?)\s*(?:[°º]\s*"
    r"(?:(\d+(?:\.\d+)?)\s*['\u2032]\s*(?:(\d+(?:\.\d+)?)\s*[\"\u2033])?)?)?\s*([NSEW])?"
)
# In a row under the header: a unit, or a rule of dashes.
UNIT = re.compile(r"(?i)[-=_]{3,}|[\[(].*[\])]|°.*|(decimal[ _]?)?deg.*|d+([.,]d+)?|k?m|(kilo)?met(re|er)s?|wgs ?84")


@dataclass(frozen=True)
class Reading:
    """The user's word on how to read the tables."""

    options: TrackOptions
    crs: pyproj.CRS | None

    @property
    def overrides(self) -> columns.Overrides:
        return columns.Overrides(self.options.time_col, self.options.x_col, self.options.y_col)


@dataclass(frozen=True)
class TrackTable:
    fixes: pd.DataFrame  # animal, time, x, y, has_clock, row, any errors, and the reason to drop the row, or ""
    others: pd.DataFrame  # The remaining columns, as they came.
    crs: pyproj.CRS | None
    understood: TrackFile
    time_problem: str | None


def understand(table: Table, reading: Reading) -> TrackTable:
    options = reading.options
    table = _without_unit_rows(table, reading)
    projected = reading.crs is not None and not reading.crs.is_geographic
    x_col, y_col, named_degrees = columns.find_position(table, reading.overrides, projected)
    fixes = pd.DataFrame({"x": _coordinate(table, x_col, "ew", "W"), "y": _coordinate(table, y_col, "ns", "S")})
    id_col = options.id_col or columns.find_id(table)
    fixes["animal"], id_cols = columns.named_ids(table, id_col) if id_col else (table.stem, [])
    marked = flags.marked_rows(table, table.rows.drop(columns=[x_col, y_col, *id_cols]), fixes["animal"])
    reasons = marked | {
        "no position": ~np.isfinite(fixes[["x", "y"]]).all(axis=1) | ((fixes["x"] == 0) & (fixes["y"] == 0)),
        "no animal id": fixes["animal"] == "",
    }
    fixes["reason"] = np.array(["", *reasons], dtype=object)[
        np.select(list(reasons.values()), range(1, len(reasons) + 1))
    ]
    kept = fixes["reason"] == ""
    crs = _crs(table, fixes[kept].rename(columns={"x": x_col, "y": y_col}), x_col, y_col, named_degrees, reading)
    _check_one_zone(table, kept, crs)
    fixes[["x", "y"]] *= _metres_per_unit(table, x_col, crs)

    # Rows without a fix often have no sensible time either.
    located = table if kept.all() else replace(table, rows=table.rows[kept])
    times = _times(located, reading, [x_col, y_col, *id_cols])
    fixes["time"], fixes["has_clock"] = (
        times.values["time"],
        times.values["has_clock"].reindex(fixes.index, fill_value=False),
    )
    taken = [x_col, y_col, *times.names, *id_cols]
    errors = read_errors(table, fixes[kept], crs, options, taken)
    if id_col is None and kept.any():
        points = metric_points(fixes["x"][kept].to_numpy(), fixes["y"][kept].to_numpy(), crs)
        if id_col := contents.id_column(table, fixes[kept], points, [*taken, *errors.names]):
            fixes["animal"], id_cols = columns.named_ids(table, id_col)
            fixes.loc[kept & (fixes["animal"] == ""), "reason"] = "no animal id"
    _check_placeholder_ids(table, id_col, fixes["animal"][kept])
    fixes.loc[_beyond_deployment(located, fixes["time"][kept], options), "reason"] = NOT_DEPLOYED

    stated_id = id_cols[0] if len(id_cols) == 1 and "+" not in (id_col or "") else id_col
    understood = TrackFile(
        table.name,
        table.address,
        table.sha256,
        len(fixes),
        stated_id,
        list(times.names),
        x_col,
        y_col,
        times.zone,
        errors.names,
        [],
    )
    # The parts of a joined id, such as the site, stay as traits.
    others = table.rows.drop(columns=[x_col, y_col, *times.names, *{stated_id} & {*id_cols}])
    return TrackTable(fixes.assign(row=fixes.index).join(errors.values), others, crs, understood, times.problem)


def _without_unit_rows(table: Table, reading: Reading) -> Table:
    x_col = columns.find_position(table, reading.overrides, False)[0]
    units: dict[str, str] = {}
    while len(table.rows) and UNIT.fullmatch(str(table.rows[x_col].iloc[0]).strip()):
        cells = as_text(table.rows.iloc[0])
        if cells.str.fullmatch(r"[\[(]?-?[\d.,]+[\])]?").any():
            break
        units = cells[cells.str.contains(r"[^-=_]")].to_dict() | units
        table = replace(table, rows=table.rows.iloc[1:], units=units)
    return table


def _metres_per_unit(table: Table, x_col: str, crs: pyproj.CRS | None) -> float:
    if columns.stated_unit(table.heading(x_col)) != "km" or (crs and crs.axis_info[0].unit_name != "metre"):
        return 1.0
    note(f"{table.name}: the coordinates are in km, and are converted to metres.")
    return 1000.0


@dataclass(frozen=True)
class _Times:
    values: pd.DataFrame  # time and has_clock
    names: tuple[str, ...]
    zone: str
    problem: str | None


def _times(table: Table, reading: Reading, taken: list[str]) -> _Times:
    options, known = reading.options, columns.find_time(table, reading.overrides)
    names, rivals = (known, []) if options.time_col else contents.time_columns(table, known, taken)
    zone = columns.zone_of(table, names, options.timezone)
    values = pd.DataFrame({"time": pd.Series(pd.NaT, table.rows.index, dtype=STAMP), "has_clock": False})
    problem = None if names else f"{table.name} has no column that dmove knows as a time. Name it with --time-col."
    if rivals:
        doubt = f"{table.name} could have its times in {' or '.join(map(repr, rivals))}. Name one with --time-col."
        problem = problem and doubt
        warn(f"{doubt} The file is read {'with dates only' if names else 'without times'}.")
    if names and len(table.rows):
        try:
            values = read_times(table, names, options.time_format, zone)
        except InputError as error:
            # A column that the user may not even need must not stop the work.
            if not isinstance(error, UnreadableTimesError) and (names == known or options.time_format or zone):
                raise
            problem = template_of(error)
            warn(f"{problem} The file is read without times.")
        _check_times(table, names, zone, values["has_clock"].any() or problem is not None or bool(rivals))
    return _Times(values, names, zone or "UTC", problem)


def _beyond_deployment(table: Table, time: pd.Series, options: TrackOptions) -> pd.Index:
    """The rows that are outside the deployment which they state themselves."""
    if time.isna().all() or not columns.deployment_columns(table):
        return time.index[:0]
    try:
        spans = periods(table, options.time_format, options.timezone)
    except InputError as error:
        warn(f"{template_of(error)} The dates of deployment are not applied.")
        return time.index[:0]
    return time.index[(time < spans["start"]) | (time > spans["end"])]


def _check_times(table: Table, time_cols: tuple[str, ...], zone: str | None, has_clock: bool) -> None:
    keys = columns.by_key(table.rows.columns)
    zoned = [name for name in time_cols if columns.is_local(table.heading(name))]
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
    if crs is not None and crs.is_geographic:
        return
    for key, name in columns.by_key(table.rows.columns).items():
        if not re.fullmatch(r"(gps)?(utm)?(grid)?(zone|zona|sone|fuseau|huso)(utm)?(number|no|nr)?|utm", key):
            continue
        text = as_text(table.rows[name][kept].drop_duplicates())
        zones = text.str.extract(r"(?i)^(?:utm|zone)?\s*(\d\d?)\s*[a-z]?$")[0].dropna().astype(int).unique()
        # Zones of management are numbered too, but from 1.
        neighbours = len(zones) > 1 and zones.min() > 3 and zones.max() <= 60 and np.ptp(zones) < len(zones)
        message = f"{table.name} has coordinates in the UTM zones {listing(zones)}"
        if len(zones) > 1 and ("utm" in key or (neighbours and crs is None)):
            other = "" if "utm" in key else f" If {name!r} means something else, give the one CRS with --crs."
            raise InputError(f"{message}. Export it as longitude and latitude.{other}")
        if neighbours:
            warn(f"{message}, if {name!r} means that. All are read in the one CRS given.")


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
