"""Which columns of a table say how far its fixes may be from the truth, and in what unit."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
import pyproj

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.geography.crs import EARTH_RADIUS, LON_LAT, looks_like_degrees, transform
from dmove.tables.table import SourceTable, as_labels, as_numbers, as_text, is_missing, sample_text
from dmove.tracks import columns
from dmove.tracks.location_errors import (
    ASSUMED_GPS,
    ELLIPSE_COLUMNS,
    GPS,
    INVALID_CLASS,
    NOMINAL_SD,
    SD_COLUMNS,
    UNKNOWN_CLASS,
    error_kinds,
)
from dmove.tracks.record import TrackOptions

NO_COLUMN = "none"  # As --class-col or --error-col.
# A degree is one of latitude. One of longitude is shorter by the factor cos(latitude).
METRES_PER_UNIT = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "deg": np.pi / 180 * EARTH_RADIUS}
UNIT_REMEDY = "State the unit (m, km or deg) with --error-unit."

# An Argos ellipse is hundreds of metres long or more, and the errors of GPS are from metres to tens of metres.
MIN_ARGOS_AXIS_METRES = 50.0
MIN_GPS_ERROR_METRES = 1.0
MAX_GPS_ERROR_METRES = 100.0
MAX_ERROR_DEGREES = 30


def _class_spellings() -> dict[str, str]:
    spellings = {name: name for name in NOMINAL_SD}
    spellings |= {"-1": "A", "-2": "B", "-3": INVALID_CLASS, "-9": INVALID_CLASS, "GPS": GPS}
    for prefix in ("L", "LC", "LC ", "CLASS "):
        for name in "3210ABZ":
            spellings[prefix + name] = name
    return spellings


def _sd_keys(axis: str, coordinate_names: Sequence[str]) -> list[str]:
    """Return the keys of the SD along one axis. Some name one SD for both axes."""
    keys = [f"sd{axis}", f"{axis}sd", "errorsd", "locationsd", "sd"]
    for coordinate in coordinate_names:
        for spread in ("err", "error", "sd", "se"):
            keys += [coordinate + spread, spread + coordinate]
    return keys


CLASS_OF_SPELLING = _class_spellings()
# Keys of columns, of which the earlier ones are preferred.
CLASS_KEYS = (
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
VAGUE_CLASS_KEYS = ("quality", "class")
ELLIPSE_KEYS = {
    "semi_major": ["errorsemimajoraxis", "semimajoraxis", "argossemimajor", "semimajor", "smaj"],
    "semi_minor": ["errorsemiminoraxis", "semiminoraxis", "argossemiminor", "semiminor", "smin"],
    "orientation": ["errorellipseorientation", "ellipseorientation", "argosorientation", "eor", "orientation"],
}
SD_KEYS = {
    "sd_x": _sd_keys("x", ["lon", "long", "longitude"]),
    "sd_y": _sd_keys("y", ["lat", "latitude"]),
}
# Patterns for the keys of other columns that may be of location errors, and of errors in something else.
_POSITION = (
    "(location|loc|position|pos|gps|argos|horizontal|h|lon|long|longitude|lat|latitude|x|y|xy|est|estimated|fix)"
)
LIKE_ERROR_KEY = re.compile(
    r"err(or|eur)|^err|err$|fehler|accura|uncertain|genauig|^(e?hpe|epe|hacc)$|cep(radius|\d*)$|"
    r"ellipse|semim(aj|in)|^sm(aj|in)|"
    f"^{_POSITION}*(sd|se|std|stdev|var|variance|sigma|rmse|precision){_POSITION}*$"
)
NOT_POSITION_KEY = re.compile(
    "vert|alt|height|elev|depth|speed|veloc|head|course|temp|time|clock|code|count|flag|orient|angle|terr|iridium"
)


def read_errors(
    table: SourceTable, fixes: pd.DataFrame, crs: pyproj.CRS | None, options: TrackOptions, taken: Collection[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Return those of `ERROR_COLUMNS` that the table has, in metres, and the table's columns that they are from.

    `fixes` has the `x` and `y` of the rows that have a position. Columns in `taken` have another meaning.
    """
    numbers = _read_number_columns(table, options.error_col)
    has_ellipses = "semi_major" in numbers
    sensor = _sensor_types(table)
    class_col = _find_class_column(table, options.class_col, sensor, has_ellipses, taken)

    errors = pd.DataFrame(index=table.rows.index)
    if class_col is not None:
        errors["class"] = _as_classes(table.rows[class_col]).fillna(UNKNOWN_CLASS)
    elif options.class_col != NO_COLUMN and _mentions(sensor, "argos").any():
        errors["class"] = pd.Series(UNKNOWN_CLASS, table.rows.index, dtype=object)
    is_argos = pd.Series(False, table.rows.index)
    if "class" in errors:
        errors["class"] = errors["class"].mask(_mentions(sensor, "gps|fastloc|user"), GPS)
        is_argos = errors["class"] != GPS

    if has_ellipses:
        errors = errors.assign(**_ellipses_in_metres(table, numbers, options.error_unit, is_argos))
    if "sd_x" in numbers:
        errors = errors.assign(**_sds_in_metres(table, numbers, options.error_unit, is_argos, fixes, crs))

    names = [class_col] if class_col else []
    names += [str(column.name) for column in numbers.values()]
    names = list(dict.fromkeys(names))
    if NO_COLUMN not in (options.error_col, options.class_col) and len(fixes):
        kinds = error_kinds(errors.loc[fixes.index])
        _check_assumed_gps(table, kinds.index[kinds == ASSUMED_GPS], sensor, {*taken, *names})
    return errors, names


def _error_key(name: str) -> str:
    return columns.key(name, columns.COORDINATE_UNIT_WORDS | columns.WORDS_OF_UNIT["km"])


def _sensor_types(table: SourceTable) -> pd.Series:
    """Return each row's kind of sensor as a category in lower case, which is "" if the table does not say."""
    for name in columns.names_with_keys(table.rows.columns, ("sensortype", "type")):
        labels = as_labels(table.rows[name])
        if labels is not None:
            return labels
    return pd.Series("", table.rows.index, dtype="category")


def _mentions(sensor: pd.Series, pattern: str) -> pd.Series:
    matching = [label for label in sensor.cat.categories if re.search(pattern, label)]
    return sensor.isin(matching)


# Ellipses and SDs.


def _read_number_columns(table: SourceTable, error_col: str | None) -> dict[str, pd.Series]:
    """Return the columns of ellipses and SDs in the table's own units, by their names in `ERROR_COLUMNS`.

    An ellipse or a pair of SDs counts only if each of its columns has some number.
    """
    if error_col == NO_COLUMN:
        return {}
    groups = [_named_group(table, error_col)] if error_col else _groups_by_key(table)
    numbers: dict[str, pd.Series] = {}
    for group in groups:
        values = {part: _read_numbers(table, name, is_named=bool(error_col)) for part, name in group.items()}
        if all(column.notna().any() for column in values.values()):
            numbers |= values
    return numbers


def _named_group(table: SourceTable, error_col: str) -> dict[str, str]:
    """Return the table's column for each part of the ellipse or the SDs that --error-col names."""
    names = columns.all_named(table, error_col, "--error-col")
    if len(names) > 3:
        raise InputError(
            f"--error-col is {error_col!r}. Give one column of SDs, X+Y, or MAJOR+MINOR+ANGLE.",
            code="too-many-error-columns",
        )
    if len(names) == 3:
        return dict(zip(ELLIPSE_COLUMNS, names, strict=True))
    return dict(zip(SD_COLUMNS, [names[0], names[-1]], strict=True))


def _groups_by_key(table: SourceTable) -> list[dict[str, str]]:
    """Return the table's column for each part of an ellipse and of a pair of SDs, if it has all of their parts."""
    name_of_key = {_error_key(name): name for name in reversed(list(table.rows))}
    groups = []
    for keys_of_part in (ELLIPSE_KEYS, SD_KEYS):
        group = {}
        for part, keys in keys_of_part.items():
            names = [name_of_key[key] for key in keys if key in name_of_key]
            if names:
                group[part] = names[0]
        if len(group) == len(keys_of_part):
            groups.append(group)
    return groups


def _read_numbers(table: SourceTable, name: str, is_named: bool) -> pd.Series:
    """Return a column as numbers. Text is an error if the user named the column, or if most of it is numbers."""
    numbers, unreadable = as_numbers(table.rows[name])
    if len(unreadable) and (is_named or len(unreadable) < numbers.notna().sum()):
        raise InputError(
            f"{table.where(unreadable)}, which is not a number. Correct it, or leave the cell empty.",
            code="not-a-number",
        )
    return numbers.rename(name)


def _stated_units(table: SourceTable, pair: Sequence[pd.Series], error_unit: str | None) -> list[str] | None:
    """Return the units of two columns, or None if neither has one. A column that states none has the other's."""
    first, second = (error_unit or columns.stated_unit(table.heading(str(column.name))) for column in pair)
    either = first or second
    if either is None:
        return None
    return [first or either, second or either]


def _ellipses_in_metres(
    table: SourceTable, numbers: dict[str, pd.Series], error_unit: str | None, is_argos: pd.Series
) -> dict[str, pd.Series]:
    """Return the semi-axes in metres and the orientation in degrees."""
    major, minor, orientation = (numbers[part] for part in ELLIPSE_COLUMNS)
    units = _stated_units(table, [major, minor], error_unit)
    if units is None:
        unit = _likely_ellipse_unit(table, major, minor, is_argos)
        units = [unit, unit]
    heading_words = columns.words(table.heading(str(orientation.name)))
    # "Grad", "grados" and "gradi" are degrees.
    if any(re.search("(?<!g)rad", word) for word in heading_words[1:]):
        orientation = np.degrees(orientation)
    return {
        "semi_major": major * METRES_PER_UNIT[units[0]],
        "semi_minor": minor * METRES_PER_UNIT[units[1]],
        "orientation": orientation,
    }


def _sds_in_metres(
    table: SourceTable,
    numbers: dict[str, pd.Series],
    error_unit: str | None,
    is_argos: pd.Series,
    fixes: pd.DataFrame,
    crs: pyproj.CRS | None,
) -> dict[str, pd.Series]:
    """Return the SDs in metres east and north."""
    sd_x, sd_y = (numbers[part] for part in SD_COLUMNS)
    units = _stated_units(table, [sd_x, sd_y], error_unit)
    if units is None:
        unit = _likely_sd_unit(table, sd_x, is_argos, fixes, crs)
        units = [unit, unit]
    east = sd_x * METRES_PER_UNIT[units[0]]
    north = sd_y * METRES_PER_UNIT[units[1]]
    is_in_degrees_of_longitude = units[0] == "deg" and sd_x.name != sd_y.name
    if is_in_degrees_of_longitude:
        east *= np.cos(np.radians(_latitudes(table, fixes, crs)))
    return {"sd_x": east, "sd_y": north}


def _latitudes(table: SourceTable, fixes: pd.DataFrame, crs: pyproj.CRS | None) -> pd.Series:
    if crs is None and not looks_like_degrees(fixes["x"], fixes["y"]):
        raise InputError(
            f"{table.name} has errors in degrees, and coordinates in no stated CRS. Give --crs.", code="crs-needed"
        )
    _, lat = transform(fixes["x"], fixes["y"], crs, LON_LAT)
    return pd.Series(lat, fixes.index)


def _typical_sizes(sizes: pd.Series, is_argos: pd.Series) -> tuple[float, float]:
    """Return the median of the positive sizes, for all fixes and for those from Argos. It is NaN if there are none."""
    positive = sizes[sizes > 0]
    return positive.median(), positive[is_argos[positive.index]].median()


def _likely_ellipse_unit(table: SourceTable, major: pd.Series, minor: pd.Series, is_argos: pd.Series) -> str:
    """Return the unit of ellipses that state none: metres, unless they would then be too small for Argos."""
    typical, typical_of_argos = _typical_sizes(major, is_argos)
    if typical_of_argos < MIN_ARGOS_AXIS_METRES:
        warn(
            f"{table.name}: {major.name!r} is typically {typical_of_argos:.3g}, which as metres is too small for "
            f"Argos. The ellipses are read as km. {UNIT_REMEDY}",
            code="ellipses-read-as-km",
        )
        return "km"
    # Circles may well be the errors of GPS.
    if typical < MIN_GPS_ERROR_METRES or (typical < MIN_ARGOS_AXIS_METRES and not major.equals(minor)):
        _warn_of_small_errors(table, str(major.name), typical)
    return "m"


def _likely_sd_unit(
    table: SourceTable, sd_x: pd.Series, is_argos: pd.Series, fixes: pd.DataFrame, crs: pyproj.CRS | None
) -> str:
    """Return the unit of SDs that state none: metres, unless they are named for longitude and are small enough."""
    name = str(sd_x.name)
    typical, typical_of_argos = _typical_sizes(sd_x, is_argos)
    if "lon" not in columns.key(name):
        if typical < MIN_GPS_ERROR_METRES or typical_of_argos < MIN_ARGOS_AXIS_METRES / 5:
            _warn_of_small_errors(table, name, typical)
        return "m"

    # Errors cannot be a hundred times the distance from one fix to the next.
    median_step = _median_step_degrees(fixes, crs)
    if median_step is not None and typical < min(MAX_ERROR_DEGREES, 100 * median_step):
        note(
            f"{table.name}: going by {name!r}, the errors are taken to be in degrees. Give another unit with "
            "--error-unit.",
            code="errors-read-as-degrees",
        )
        return "deg"
    if typical < MAX_ERROR_DEGREES:
        warn(f"{table.name}: {name!r} names no unit, and is read as metres. {UNIT_REMEDY}", code="error-unit-unclear")
    return "m"


def _median_step_degrees(fixes: pd.DataFrame, crs: pyproj.CRS | None) -> float | None:
    """Return the median step in degrees of longitude and latitude, or None if that cannot be known."""
    x = fixes["x"].to_numpy()
    y = fixes["y"].to_numpy()
    if crs is None and not looks_like_degrees(x, y):
        return None
    lon, lat = transform(x, y, crs, LON_LAT)
    if len(lon) < 2:
        return None
    return float(np.median(np.hypot(np.diff(lon), np.diff(lat))))


def _warn_of_small_errors(table: SourceTable, name: str, typical: float) -> None:
    warn(
        f"{table.name}: {name!r} is read as metres, but is typically only {typical:.3g}. {UNIT_REMEDY}",
        code="error-unit-unclear",
    )


# Argos classes.


def _as_classes(column: pd.Series) -> pd.Series:
    """Return the class that each cell spells, or NaN if it spells none."""
    codes, cells = pd.factorize(as_text(column))
    classes = [CLASS_OF_SPELLING.get(cell.upper().removesuffix(".0"), np.nan) for cell in cells]
    return pd.Series(np.array(classes, dtype=object)[codes], column.index, dtype=object)


def _find_class_column(
    table: SourceTable, class_col: str | None, sensor: pd.Series, has_ellipses: bool, taken: Collection[str]
) -> str | None:
    """Return the column of Argos classes, if there is one: the user's, or one found by its name or its contents."""
    if class_col == NO_COLUMN:
        return None
    if class_col:
        name = columns.named(table, class_col, "--class-col")
        text = sample_text(table.rows[name])
        if len(text) and _as_classes(text).isna().all():
            raise InputError(
                f"{table.where(text)}, which is no Argos class (3, 2, 1, 0, A, B, Z, or G for GPS). For errors as "
                "numbers, give --error-col.",
                code="not-argos-classes",
            )
        return name
    return _class_column_by_name(table, sensor, has_ellipses) or _class_column_by_contents(table, taken)


def _class_column_by_name(table: SourceTable, sensor: pd.Series, has_ellipses: bool) -> str | None:
    for name in columns.names_with_keys(table.rows.columns, CLASS_KEYS + VAGUE_CLASS_KEYS):
        if _mentions(sensor, "argos").any():
            return name
        text = as_text(table.rows[name])
        classes = _as_classes(text)
        # GPS collars also have a "quality" of 1, 2 or 3.
        has_letters_and_digits = classes.isin(["A", "B"]).any() and classes.isin(list("0123")).any()
        is_plainly_argos = has_ellipses or columns.key(name) in CLASS_KEYS or has_letters_and_digits
        most_are_classes = classes.notna().sum() > (~is_missing(text)).sum() / 2
        if is_plainly_argos and most_are_classes:
            return name
    return None


def _class_column_by_contents(table: SourceTable, taken: Collection[str]) -> str | None:
    keys = columns.by_key(table.rows.columns)
    has_gps_columns = any(re.search("dop$|satell|numsats", key) for key in keys)
    unclaimed = [name for name in table.rows if name not in taken]
    candidates = [name for name in unclaimed if _holds_classes(table.rows[name], has_gps_columns)]
    if not candidates:
        return None
    if len(candidates) > 1:
        warn(
            f"{table.name}: {listing(map(repr, candidates))} all look like Argos classes. Name one with --class-col.",
            code="several-class-columns",
        )
        return None
    note(
        f"{table.name}: {candidates[0]!r} is taken to hold Argos classes. If it does not, give "
        f"`--class-col {NO_COLUMN}`.",
        code="class-column-inferred",
    )
    return str(candidates[0])


def _holds_classes(column: pd.Series, has_gps_columns: bool) -> bool:
    """Return whether a column whose name dmove does not know holds Argos classes."""
    text = sample_text(column)
    classes = _as_classes(text)
    if text.empty or classes.notna().mean() < 0.95:
        return False
    key = columns.key(str(column.name))
    present = set(classes.dropna())
    if present.isdisjoint("AB"):
        return "argos" in key and not present.isdisjoint("0123")
    if re.search("argos|qual|^l[cq]|l[cq]$", key):
        return True
    # Classes change from fix to fix, unlike plots or groups.
    if (classes != classes.shift()).mean() < 0.2:
        return False
    if text.str.contains("[A-Za-z]").any():
        return not present.isdisjoint("0123Z")
    # As numbers, they could be any small score.
    return present.issuperset("AB") and len(present) > 3 and not has_gps_columns and "temp" not in key


# Fixes with no word of their error.


def _check_assumed_gps(table: SourceTable, assumed: pd.Index, sensor: pd.Series, taken: Collection[str]) -> None:
    """Speak of whatever contradicts the assumption that the rows `assumed` are from GPS."""
    if assumed.empty:
        return
    contradictions = []
    unused_gps_errors = []
    sensor = sensor[assumed]
    other_sensors = sensor[_mentions(sensor, "geoloc|^gls?$|gpe|radio|vhf|triang|acoustic")]
    if len(other_sensors):
        contradictions.append(f"{sensor.name!r} is {other_sensors.iloc[0]!r}")

    for name in table.rows:
        if name in taken:
            continue
        key = _error_key(name)
        if key in CLASS_KEYS:
            text = sample_text(table.rows[name][assumed])
            if len(text) and text.str.fullmatch("(?i)gls?|vhf|s[ei]").any():
                contradictions.append(f"{name!r} is {text.iloc[0]!r}")
        elif LIKE_ERROR_KEY.search(key) and not NOT_POSITION_KEY.search(key):
            sizes, _ = as_numbers(sample_text(table.rows[name][assumed]))
            if not (sizes > 0).any():
                continue
            typical = sizes[sizes > 0].median()
            if _is_like_gps_error(typical, columns.stated_unit(table.heading(name))):
                unused_gps_errors.append(name)
            else:
                contradictions.append(f"{name!r} is typically {typical:,.4g}")

    if contradictions:
        warn(
            f"{table.name}: the fixes are taken to be {ASSUMED_GPS}, but {listing(contradictions, 3)}. Name their "
            f"errors with --error-col (and --error-unit), or give `--error-col {NO_COLUMN}`.",
            code="fixes-maybe-not-gps",
        )
    elif unused_gps_errors:
        note(
            f"{table.name}: {listing(map(repr, unused_gps_errors))} is not used. If it is the fixes' SD, give "
            "--error-col.",
            code="error-column-unused",
        )


def _is_like_gps_error(size: float, unit: str | None) -> bool:
    if unit is None:
        # A very small number is more likely in km or degrees.
        return MIN_GPS_ERROR_METRES <= size <= MAX_GPS_ERROR_METRES
    return size * METRES_PER_UNIT[unit] <= MAX_GPS_ERROR_METRES
