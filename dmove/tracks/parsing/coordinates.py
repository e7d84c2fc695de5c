"""A track table's coordinates: their values, their unit and their CRS."""

import re

import numpy as np
import pandas as pd
import pyproj

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.geography.crs import LON_LAT, parse_crs
from dmove.tables.table import SourceTable, as_numbers, as_text
from dmove.tracks import columns

ANGLE = re.compile(
    r"(?P<hemisphere_before>[NSEW])?\s*(?P<minus>-)?"
    r"(?P<degrees>\d{1,3}(?:\.\d+)?)\s*(?:[°º]\s*"
    r"(?:(?P<minutes>\d+(?:\.\d+)?)\s*['\u2032]\s*"
    r"(?:(?P<seconds>\d+(?:\.\d+)?)\s*[\"\u2033])?)?)?"
    r"\s*(?P<hemisphere_after>[NSEW])?"
)
ZONE_KEY = r"(gps)?(utm)?(grid)?(zone|zona|sone|fuseau|huso)(utm)?(number|no|nr)?|utm"
ZONE_CELL = r"(?i)^(?:utm|zone)?\s*(\d\d?)\s*[a-z]?$"


def read_coordinates(table: SourceTable, x_col: str, y_col: str) -> pd.DataFrame:
    """Return each row's `x` and `y` as numbers, with NaN where there is none."""
    x = _read_axis(table, x_col, hemisphere_key="ew", negative="W")
    y = _read_axis(table, y_col, hemisphere_key="ns", negative="S")
    return pd.DataFrame({"x": x, "y": y})


def _read_axis(table: SourceTable, name: str, hemisphere_key: str, negative: str) -> pd.Series:
    """Return one coordinate. Its sign may be in a column such as N/S, which has the key `hemisphere_key`."""
    numbers, not_numbers = as_numbers(table.rows[name])
    angles = not_numbers.map(_parse_angle).astype(float)
    unreadable = not_numbers[angles.isna()]
    if len(unreadable):
        raise InputError(
            f"{table.where(unreadable)}, which is not a number. Correct it, or leave the cell empty.",
            code="not-a-number",
        )
    numbers = numbers.fillna(angles)

    hemisphere_col = columns.by_key(table.rows.columns).get(hemisphere_key)
    if hemisphere_col is None or numbers.abs().max() > 360:
        return numbers
    is_negative = as_text(table.rows[hemisphere_col]).str.upper() == negative
    return numbers.mask(is_negative, -numbers.abs())


def _parse_angle(text: str) -> float:
    """Return in degrees an angle such as 45.5N, W 110.25 or 45° 30' 15" S, or NaN if the text is none."""
    match = ANGLE.fullmatch(text.upper().replace(",", "."))
    if match is None or (match["hemisphere_before"] and match["hemisphere_after"]):
        return np.nan
    minutes = float(match["minutes"] or 0)
    seconds = float(match["seconds"] or 0)
    if minutes >= 60 or seconds >= 60:
        return np.nan
    size = float(match["degrees"]) + minutes / 60 + seconds / 3600
    hemisphere = match["hemisphere_before"] or match["hemisphere_after"]
    return -size if match["minus"] or hemisphere in ("S", "W") else size


def find_crs(
    table: SourceTable,
    fixes: pd.DataFrame,
    x_col: str,
    y_col: str,
    named_as_degrees: bool,
    stated_crs: pyproj.CRS | None,
) -> pyproj.CRS | None:
    """Return the CRS of the fixes' `x` and `y`, which are from `x_col` and `y_col`, or None if nothing says it.

    The user's CRS comes first, then that of the table's geometry, and then WGS 84 for longitude and latitude.
    """
    x = fixes["x"].rename(x_col)
    y = fixes["y"].rename(y_col)
    crs = stated_crs
    if crs is None and table.crs is not None and x_col.startswith("geometry."):
        crs = parse_crs(table.crs, table.name)

    could_be_degrees = len(x) == 0 or max(x.abs().median(), y.abs().median()) <= 360
    if named_as_degrees and could_be_degrees:
        if crs is None:
            crs = LON_LAT
        elif len(x) and not crs.is_geographic:
            raise InputError(
                f"{table.name}: {x_col} and {y_col} are degrees, but --crs is {crs.name}. Leave out --crs.",
                code="degrees-with-projected-crs",
            )
    if crs is not None and crs.is_geographic:
        _require_possible_degrees(table, x, y)
    return crs


def _require_possible_degrees(table: SourceTable, lon: pd.Series, lat: pd.Series) -> None:
    for impossible in (lat[lat.abs() > 90], lon[lon.abs() > 360]):
        if len(impossible) == 0:
            continue
        would_fit_swapped = lon.abs().max() <= 90 and lat.abs().max() <= 360
        if would_fit_swapped and len(impossible) > len(lat) / 2:
            remedy = f"The columns look swapped; try `--x-col {lat.name!r}` `--y-col {lon.name!r}`."
        else:
            remedy = "Correct the row, or give the right --crs."
        raise InputError(
            f"{table.where(impossible)}, which is impossible in degrees. {remedy}", code="impossible-degrees"
        )


def scale_to_metres(table: SourceTable, x_col: str, crs: pyproj.CRS | None) -> float:
    """Return the coordinates' multiplier: 1000 if the heading says km where metres are wanted, and otherwise 1."""
    if columns.stated_unit(table.heading(x_col)) != "km":
        return 1.0
    if crs and crs.axis_info[0].unit_name != "metre":
        return 1.0
    note(f"{table.name}: the coordinates are in km, and are converted to metres.", code="coordinates-in-km")
    return 1000.0


def check_one_utm_zone(table: SourceTable, is_fix: pd.Series, crs: pyproj.CRS | None) -> None:
    """Refuse or warn if a column says that the fixes' projected coordinates are in several UTM zones."""
    if crs is not None and crs.is_geographic:
        return
    for key, name in columns.by_key(table.rows.columns).items():
        if not re.fullmatch(ZONE_KEY, key):
            continue
        text = as_text(table.rows[name][is_fix].drop_duplicates())
        zones = text.str.extract(ZONE_CELL)[0].dropna().astype(int).unique()
        if len(zones) < 2:
            continue
        # Zones of management are numbered too, but from 1.
        are_adjacent_utm_zones = zones.min() > 3 and zones.max() <= 60 and np.ptp(zones) < len(zones)
        finding = f"{table.name} has coordinates in the UTM zones {listing(zones)}"
        remedy = "Export it as longitude and latitude."
        if "utm" in key:
            raise InputError(f"{finding}. {remedy}", code="several-utm-zones")
        if are_adjacent_utm_zones and crs is None:
            raise InputError(
                f"{finding}. {remedy} If {name!r} means something else, give the one CRS with --crs.",
                code="several-utm-zones",
            )
        if are_adjacent_utm_zones:
            warn(f"{finding}, if {name!r} means that. All are read in the one CRS given.", code="several-utm-zones")
