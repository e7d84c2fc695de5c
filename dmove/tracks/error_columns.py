"""Which columns of a table say how far its fixes may be from the truth, and in what unit."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.geography.crs import EARTH_RADIUS, LON_LAT, looks_like_degrees, transform
from dmove.tables.table import Table, as_labels, as_numbers, as_text, is_missing, sample

from . import columns
from .location_errors import ASSUMED, ELLIPSE, GPS, INVALID, NOMINAL_SD, SD, UNKNOWN, error_kinds
from .record import TrackOptions

NONE = "none"  # As --class-col or --error-col.
METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "deg": np.pi / 180 * EARTH_RADIUS}
SPELLINGS = {"-1": "A", "-2": "B", "-3": INVALID, "-9": INVALID, "GPS": GPS} | {name: name for name in NOMINAL_SD}
SPELLINGS |= {prefix + name: name for prefix in ("L", "LC", "LC ", "CLASS ") for name in "3210ABZ"}
CLASS_NAMES = (
    "argoslc",
    "lc",
    "lq",
    "argosclass",
    "locationclass",
    "locclass",
    "locationquality",
    "locquality",
    "locqual",
)
VAGUE_CLASS_NAMES = ("quality", "class")
AXES = (
    ("errorsemimajoraxis", "semimajoraxis", "argossemimajor", "semimajor", "smaj"),
    ("errorsemiminoraxis", "semiminoraxis", "argossemiminor", "semiminor", "smin"),
    ("errorellipseorientation", "ellipseorientation", "argosorientation", "eor", "orientation"),
)
SPREADS = ("err", "error", "sd", "se")
ONE_SD = ("errorsd", "locationsd", "sd")
SDS = tuple(
    (f"sd{axis}", f"{axis}sd", *ONE_SD, *(a + b for n in names for s in SPREADS for a, b in [(n, s), (s, n)]))
    for axis, names in [("x", ("lon", "long", "longitude")), ("y", ("lat", "latitude"))]
)
# Names of other columns that may be of location errors.
PLACE = "(location|loc|position|pos|gps|argos|horizontal|h|lon|long|longitude|lat|latitude|x|y|xy|est|estimated|fix)"
LIKE_ERROR = re.compile(
    r"err(or|eur)|^err|err$|fehler|accura|uncertain|genauig|^(e?hpe|epe|hacc)$|cep(radius|\d*)$|"
    r"ellipse|semim(aj|in)|^sm(aj|in)|"
    f"^{PLACE}*(sd|se|std|stdev|var|variance|sigma|rmse|precision){PLACE}*$"
)
NOT_OF_PLACE = re.compile(
    "vert|alt|height|elev|depth|speed|veloc|head|course|temp|time|clock|code|count|flag|orient|angle|terr|iridium"
)
# An Argos ellipse is hundreds of metres long or more, and the errors of GPS are from metres to tens of metres.
SHORTEST_ARGOS_AXIS, GPS_ERRORS = 50.0, (1.0, 100.0)


@dataclass(frozen=True)
class Errors:
    values: pd.DataFrame  # Those of `location_errors.COLUMNS` that the table has, in metres.
    names: list[str]  # The table's columns that they are from.


def read_errors(
    table: Table, fixes: pd.DataFrame, crs: pyproj.CRS | None, options: TrackOptions, taken: Collection[str]
) -> Errors:
    """`fixes` has the `x` and `y` of the rows that have a position. Columns in `taken` have another meaning."""
    numbers = _numbers(table, options.error_col)
    kind = _sensor_kinds(table)
    class_col = _class_column(table, options.class_col, kind, ELLIPSE[0] in numbers, taken)
    values = pd.DataFrame(index=table.rows.index)
    if class_col is not None:
        values["class"] = _spelled(table.rows[class_col]).fillna(UNKNOWN)
    elif options.class_col != NONE and _mentions(kind, "argos").any():
        values["class"] = pd.Series(UNKNOWN, table.rows.index, dtype=object)
    if "class" in values:
        values["class"] = values["class"].mask(_mentions(kind, "gps|fastloc|user"), GPS)
    is_argos = values["class"] != GPS if "class" in values else pd.Series(False, table.rows.index)
    for group in (group for group in (ELLIPSE, SD) if group[0] in numbers):
        sizes = [numbers[part] for part in group[:2]]
        stated = [options.error_unit or columns.stated_unit(table.heading(str(each.name))) for each in sizes]
        usual = next(filter(None, stated), None) or _likely_unit(table, sizes, group, is_argos, fixes, crs)
        for part, size, unit in zip(group, sizes, stated, strict=False):
            values[part] = size * METRES[unit or usual]
            if (unit or usual) == "deg" and part == SD[0] and size.name != sizes[1].name:
                values[part] *= np.cos(np.radians(_latitude(table, fixes, crs)))
        if group is ELLIPSE:
            angle = numbers[group[2]]
            values[group[2]] = (
                np.degrees(angle) if "rad" in "".join(columns.words(table.heading(str(angle.name)))[1:]) else angle
            )
    names = list(dict.fromkeys([*([class_col] if class_col else []), *(str(each.name) for each in numbers.values())]))
    if NONE not in (options.error_col, options.class_col) and len(fixes):
        _check_unused(table, error_kinds(values.loc[fixes.index]), kind, {*taken, *names})
    return Errors(values, names)


def _numbers(table: Table, error_col: str | None) -> dict[str, pd.Series]:
    """The columns of ellipses and SDs, as they are written, by their names in `location_errors.COLUMNS`."""
    if error_col == NONE:
        return {}
    if error_col:
        names = columns.all_named(table, error_col, "--error-col")
        if len(names) > 3:
            raise InputError(f"--error-col is {error_col!r}. Give one column of SDs, X+Y, or MAJOR+MINOR+ANGLE.")
        groups = [dict(zip(ELLIPSE, names, strict=True)) if len(names) == 3 else {SD[0]: names[0], SD[1]: names[-1]}]
    else:
        keys = {columns.key(name, columns.UNITS | columns.KILOMETRES): name for name in reversed(list(table.rows))}
        groups = [
            {part: keys[each] for part, known in zip(group, names, strict=True) for each in known[::-1] if each in keys}
            for group, names in [(ELLIPSE, AXES), (SD, SDS)]
        ]
        groups = [found for found, group in zip(groups, (ELLIPSE, SD), strict=True) if len(found) == len(group)]
    found: dict[str, pd.Series] = {}
    for group in groups:
        read = {part: _read(table, name, strict=bool(error_col)) for part, name in group.items()}
        found |= read if all(each.notna().any() for each in read.values()) else {}
    return found


def _read(table: Table, name: str, strict: bool) -> pd.Series:
    numbers, unreadable = as_numbers(table.rows[name])
    if len(unreadable) and (strict or len(unreadable) < numbers.notna().sum()):
        raise InputError(f"{table.where(unreadable)}, which is not a number. Correct it, or leave the cell empty.")
    return numbers.rename(name)


def _likely_unit(
    table: Table,
    pair: list[pd.Series],
    group: tuple[str, ...],
    is_argos: pd.Series,
    fixes: pd.DataFrame,
    crs: pyproj.CRS | None,
) -> str:
    """Metres, unless the errors' name or size says otherwise."""
    name, sizes = str(pair[0].name), pair[0][pair[0] > 0]
    typical, argos = sizes.median(), sizes[is_argos[sizes.index]]
    remedy = "Give --error-unit m, km or deg to settle it."
    if group is SD and "lon" in columns.key(name):
        x, y = fixes["x"].to_numpy(), fixes["y"].to_numpy()
        lon_lat = (
            np.column_stack(transform(x, y, crs, LON_LAT)) if crs or looks_like_degrees(x, y) else np.empty((0, 2))
        )
        # Errors cannot be a hundred times the distance from one fix to the next.
        if len(lon_lat) > 1 and typical < min(30, 100 * np.median(np.hypot(*np.diff(lon_lat, axis=0).T))):
            note(
                f"{table.name}: {name!r} and its twin are taken to be in degrees. Give another unit with --error-unit."
            )
            return "deg"
        if typical < 30:
            warn(f"{table.name}: {name!r} names no unit, and is read as metres. {remedy}")
    elif group is ELLIPSE and len(argos) and argos.median() < SHORTEST_ARGOS_AXIS:
        warn(
            f"{table.name}: {name!r} is typically {argos.median():.3g}, which as metres is too small for Argos. The "
            f"ellipses are read as km. {remedy}"
        )
        return "km"
    elif (
        typical < GPS_ERRORS[0]
        or (len(argos) and argos.median() < SHORTEST_ARGOS_AXIS / 5)
        or (group is ELLIPSE and typical < SHORTEST_ARGOS_AXIS and not pair[0].equals(pair[1]))
    ):
        warn(f"{table.name}: {name!r} is read as metres, but is typically only {typical:.3g}. {remedy}")
    return "m"


def _latitude(table: Table, fixes: pd.DataFrame, crs: pyproj.CRS | None) -> pd.Series:
    if crs is None and not looks_like_degrees(fixes["x"], fixes["y"]):
        raise InputError(f"{table.name} has errors in degrees, and coordinates in no stated CRS. Give --crs.")
    return pd.Series(transform(fixes["x"], fixes["y"], crs, LON_LAT)[1], fixes.index)


def _sensor_kinds(table: Table) -> pd.Series:
    keys = columns.by_key(table.rows.columns)
    found = (as_labels(table.rows[keys[each]]) for each in ("sensortype", "type") if each in keys)
    return next((each for each in found if each is not None), pd.Series("", table.rows.index, dtype="category"))


def _mentions(kind: pd.Series, pattern: str) -> pd.Series:
    return kind.isin([each for each in kind.cat.categories if re.search(pattern, each)])


def _spelled(column: pd.Series) -> pd.Series:
    """Argos classes, with NaN for any other cell."""
    codes, values = pd.factorize(as_text(column))
    classes = [SPELLINGS.get(each.upper().removesuffix(".0"), np.nan) for each in values]
    return pd.Series(np.array(classes, dtype=object)[codes], column.index, dtype=object)


def _class_column(
    table: Table, class_col: str | None, kind: pd.Series, has_ellipses: bool, taken: Collection[str]
) -> str | None:
    if class_col == NONE:
        return None
    if class_col:
        name = columns.named(table, class_col, "--class-col")
        if len(text := sample(table.rows[name])) and _spelled(text).isna().all():
            raise InputError(
                f"{table.where(text)}, which is no Argos class (3, 2, 1, 0, A, B, Z, or G for GPS). For errors as "
                "numbers, give --error-col."
            )
        return name
    keys, said_argos = columns.by_key(table.rows.columns), _mentions(kind, "argos").any()
    for key in (each for each in (*CLASS_NAMES, *VAGUE_CLASS_NAMES) if each in keys):
        text = as_text(table.rows[keys[key]])
        known = _spelled(text)
        # GPS collars also have a "quality" of 1, 2 or 3.
        plain = has_ellipses or key in CLASS_NAMES or (known.isin(["A", "B"]).any() and known.isin(list("0123")).any())
        if said_argos or (plain and known.notna().sum() > (~is_missing(text)).sum() / 2):
            return keys[key]
    has_gps_columns = any(re.search("dop$|satell|numsats", key) for key in keys)
    fitting = [name for name in table.rows if name not in taken and _holds_classes(table.rows[name], has_gps_columns)]
    if len(fitting) > 1:
        warn(f"{table.name}: {listing(map(repr, fitting))} all look like Argos classes. Name one with --class-col.")
    elif fitting:
        note(f"{table.name}: {fitting[0]!r} is taken to hold Argos classes. If it does not, give --class-col {NONE}.")
        return str(fitting[0])
    return None


def _holds_classes(column: pd.Series, has_gps_columns: bool) -> bool:
    text, key = sample(column), columns.key(str(column.name))
    known = _spelled(text)
    if text.empty or known.notna().mean() < 0.95:
        return False
    found, named = set(known.dropna()), re.search("argos|qual|^l[cq]|l[cq]$", key) is not None
    if not found & {"A", "B"}:
        return "argos" in key and bool(found & set("0123"))
    if not named and (known != known.shift()).mean() < 0.2:  # Classes change from fix to fix, unlike plots or groups.
        return False
    if text.str.contains("[A-Za-z]").any():
        return named or bool(found & set("0123Z"))
    # As numbers, they could be any small score.
    return named or ({"A", "B"} <= found and len(found) > 3 and not has_gps_columns and "temp" not in key)


def _check_unused(table: Table, kinds: pd.Series, sensor: pd.Series, taken: Collection[str]) -> None:
    """Speak of whatever contradicts the assumption that fixes with no word of their error are from GPS."""
    assumed = kinds.index[kinds == ASSUMED]
    if assumed.empty:
        return
    doubts, mild = [], []
    if (other := _mentions(sensor[assumed], "geoloc|^gls?$|gpe|radio|vhf|triang|acoustic")).any():
        doubts.append(f"{sensor.name!r} is {sensor[assumed][other].iloc[0]!r}")
    for name in (name for name in table.rows if name not in taken):
        key = columns.key(name, columns.UNITS | columns.KILOMETRES)
        if key in CLASS_NAMES and len(text := sample(table.rows[name][assumed])):
            doubts += [f"{name!r} is {text.iloc[0]!r}"] if text.str.fullmatch("(?i)gls?|vhf|s[ei]").any() else []
        elif LIKE_ERROR.search(key) and not NOT_OF_PLACE.search(key):
            sizes = as_numbers(sample(table.rows[name][assumed]))[0]
            if (sizes > 0).any():
                unit = columns.stated_unit(table.heading(name))
                typical = sizes[sizes > 0].median()
                metres = typical * METRES[unit or "m"]
                is_like_gps = metres <= GPS_ERRORS[1] and (unit is not None or metres >= GPS_ERRORS[0])
                mild += [name] if is_like_gps else []
                doubts += [] if is_like_gps else [f"{name!r} is typically {typical:,.4g}"]
    if doubts:
        warn(
            f"{table.name}: the fixes are taken to be {ASSUMED}, but {listing(doubts, 3)}. Name their errors with "
            f"--error-col (and --error-unit), or give --error-col {NONE}."
        )
    elif mild:
        note(f"{table.name}: {listing(map(repr, mild))} is not used. If it is the fixes' SD, give --error-col.")
