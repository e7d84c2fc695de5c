"""Which columns of a track table hold the animal, the time and the position, going by their names.

Names are compared by their *key*, which is in lower case and has no punctuation or units. In each list of keys below,
the earlier ones are preferred.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from dmove.common.errors import InputError, choices_hint, listing
from dmove.common.notices import note
from dmove.tables.table import SourceTable, as_numbers, as_text, is_missing, sample_text

# Keys of x and y.
DEGREE_PAIRS = [
    ("locationlong", "locationlat"),
    ("gpslongitude", "gpslatitude"),
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("decimallongitude", "decimallatitude"),
    ("gpslon", "gpslat"),
    ("gpslong", "gpslat"),
]
OTHER_PAIRS = [
    ("x", "y"),
    ("easting", "northing"),
    ("utmeasting", "utmnorthing"),
    ("utmx", "utmy"),
    ("xutm", "yutm"),
    ("utme", "utmn"),
    ("east", "north"),
    ("pointx", "pointy"),
    ("xcoord", "ycoord"),
    ("coordsx1", "coordsx2"),
]
GEOMETRY_PAIR = ("geometryx", "geometryy")

# Keys of ids: those that surely name animals, and those that may name tags.
ANIMAL_IDS = ["individuallocalidentifier", "animalid", "animal", "animalname", "individual", "individualid", "deployid"]
ANIMAL_ID_ENDINGS = ("animalid", "animalsid", "individualid", "animalname", "indid")
OTHER_IDS = [
    "id",
    "name",
    "trackid",
    "localidentifier",
    "taglocalidentifier",
    "devicename",
    "deviceid",
    "collarid",
    "idcollar",
    "collarcode",
    "collar",
    "collarserialnumber",
    "ptt",
    "pttid",
    "platformid",
    "platformidno",
    "platform",
    "collarserial",
    "serialnumber",
    "devicenumber",
    "tagid",
    "tag",
    "ctn",
]
FILE = "FILE"  # In --id-col, this stands for the file's name.

# Keys of times and their parts.
TIMESTAMP_KEYS = ["timestamp", "gpsfixtime", "fixtime", "acquisitiontime", "datetime", "recdatetime", "t", "locdate"]
DATE_KEYS = ["date", "fixdate", "gpsdate", "acquisitiondate", "day"]
DAY_OF_YEAR_KEYS = ["julianday", "dayofyear", "doy", "yday", "jday", "julian", "juliandate", "ordinalday"]
CLOCK_KEYS = ["time", "fixtime", "gpstime", "acquisitiontime", "timeofday"]
CLOCK_PART_KEYS = [("hour", "hr"), ("minute", "min"), ("second", "sec")]
# The part of a date that each key stands for, by pandas' name for it.
CALENDAR_PARTS = dict.fromkeys(DAY_OF_YEAR_KEYS, "day_of_year") | {"month": "month", "day": "day", "year": "year"}

# What some cell must look like, since a name can mislead: a "FixTime" may be the seconds that a fix took.
LIKE_TIMESTAMP = r"[:/.-]|\d{5}"
LIKE_DATE = r"[/.\-\s]|\d{5}"
LIKE_CLOCK = r":|^\d{3,6}$|^0?[.,]\d|^\d\d?[h.,]\d|(?i:\d ?[ap]m$)"

# Words in a name that speak of its time zone.
UTC_WORDS = {"utc", "gmt"}
LOCAL_WORDS = {"local", "lmt", "study"}
# Abbreviations say that a time is local, but not which offset it has: several zones share them.
ZONES_WITH_SUMMER_TIME = ("p", "m", "c", "e", "ak", "a", "n", "h", "ae", "ac", "aw", "nz")
ZONE_WORDS = {
    *(f"{zone}st" for zone in ZONES_WITH_SUMMER_TIME),
    *(f"{zone}dt" for zone in ZONES_WITH_SUMMER_TIME),
    *("cet", "cest", "eet", "eest", "wet", "west", "bst", "ist", "jst", "sast", "eat", "cat", "wat", "msk"),
}

# Patterns for the keys of a deployment's times.
_WHEN = "(date|time|timestamp|datetime)"
DEPLOYMENT_KEYS = {
    "start": f"(deploy(ment|ed)?(on|start|begin)|(collar|tag)on){_WHEN}?|(deploy(ment)?|release){_WHEN}",
    "end": (
        f"(deploy(ment|ed)?(off|end|stop)|(collar|tag)off){_WHEN}?"
        f"|(animal)?(mortality|death|dropoff){_WHEN}|dateofdeath"
    ),
}

# Words in a name that speak of its unit.
WORDS_OF_UNIT = {
    "km": {"km", "kms", "kilometres", "kilometers"},
    "deg": {"deg", "degree", "degrees", "dd"},
    "m": {"m", "metres", "meters"},
    "ft": {"ft", "feet"},
}
COORDINATE_UNIT_WORDS = WORDS_OF_UNIT["m"] | WORDS_OF_UNIT["deg"] | {"wgs84", "wgs", "84"}


def words(name: str) -> list[str]:
    """Return the words of a column's name, in lower case."""
    name = re.sub(r",[CNDLF](,\d+)*$", "", name)  # dBase writes a column's type after its name.
    name = unicodedata.normalize("NFKC", name)
    name = re.sub(r"(?i)(utc|gmt)", r" \1 ", name)
    return re.findall(r"[^\W_]+", name.lower())


def camel_case_words(name: str) -> set[str]:
    """Return the words of a name in which a capital letter also begins a word, as in "lonErrDeg"."""
    return set(words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)))


def key(name: str, without: Iterable[str] = COORDINATE_UNIT_WORDS) -> str:
    """Return the form in which names are compared: "Location-Long (deg)" gives "locationlong"."""
    # Text in brackets is a unit or a time zone, and no part of the name.
    bare = re.sub(r"(?<=\S)\s*(\[.*?\]|\(.*?\))", "", name)
    return "".join(word for word in words(bare) if word not in without)


def time_key(name: str) -> str:
    """Return the key of a time column's name, without any word for its zone."""
    return key(name, UTC_WORDS | LOCAL_WORDS | ZONE_WORDS | {"and"})


def by_key(names: Iterable[str]) -> dict[str, str]:
    """Return the first name that has each key."""
    return {key(name): name for name in reversed(list(names))}


def names_with_keys(names: Iterable[str], keys: Iterable[str]) -> list[str]:
    """Return the first name for each of `keys` that occurs, in the order of the keys."""
    name_of_key = by_key(names)
    return [name_of_key[wanted] for wanted in keys if wanted in name_of_key]


def stated_unit(heading: str) -> str | None:
    """Return the unit in a heading such as "smaj (km)" or "lonErrDeg": "km", "deg", "m", "ft" or None."""
    heading_words = camel_case_words(heading.replace("°", " deg "))
    for unit, unit_words in WORDS_OF_UNIT.items():
        if heading_words & unit_words:
            return unit
    return None


@dataclass(frozen=True)
class ColumnOverrides:
    """The columns that the user has named, in place of those that dmove would find."""

    time_col: str | None = None
    x_col: str | None = None
    y_col: str | None = None

    def is_header(self, fields: Sequence[str]) -> bool:
        """Return whether a row's fields name a pair of coordinates, and so are a track table's header."""
        keys = by_key(fields)
        named_coordinates = [name for name in (self.x_col, self.y_col) if name]
        if named_coordinates:
            return all(key(name) in keys for name in named_coordinates)
        return any(x in keys and y in keys for x, y in [GEOMETRY_PAIR, *DEGREE_PAIRS, *OTHER_PAIRS])


def named(table: SourceTable, name: str, option: str) -> str:
    """Return the column that the user means by `name`, which was given for `option`."""
    names = list(table.rows.columns)
    if name in names:
        return name
    alike = by_key(names).get(key(name))
    if alike is None:
        raise InputError(
            f"{table.name} has no column {name!r} ({option}). {choices_hint(name, names)}", code="unknown-column"
        )
    return alike


def all_named(table: SourceTable, names: str, option: str) -> list[str]:
    """Return the columns that the user means by one name, or by several joined with a plus."""
    parts = [names] if names in table.rows else names.split("+")
    return [named(table, part.strip(), option) for part in parts]


def _has_values(table: SourceTable, name: str) -> bool:
    column = table.rows[name]
    # The first rows nearly always settle it, which spares turning the whole column into text.
    return any(not is_missing(as_text(cells)).all() for cells in (column.head(100), column))


def find_position(table: SourceTable, overrides: ColumnOverrides, prefer_projected: bool) -> tuple[str, str, bool]:
    """Return the x and y columns, and whether their names say that they are longitude and latitude."""
    x_col, y_col = _position_by_name(table, prefer_projected)
    if overrides.x_col:
        x_col = named(table, overrides.x_col, "--x-col")
    if overrides.y_col:
        y_col = named(table, overrides.y_col, "--y-col")
    if x_col is None or y_col is None:
        raise InputError(
            f"{table.name} has no columns that dmove knows as coordinates. Name them with --x-col and --y-col. "
            f"Its columns are: {listing(table.rows.columns, 30)}.",
            code="no-coordinate-columns",
        )
    if x_col == y_col:
        raise InputError(
            f"--x-col and --y-col are both {x_col!r}. Name two different columns.", code="same-coordinate-column"
        )
    degree_keys = set().union(*DEGREE_PAIRS)
    return x_col, y_col, key(x_col) in degree_keys and key(y_col) in degree_keys


def _position_by_name(table: SourceTable, prefer_projected: bool) -> tuple[str | None, str | None]:
    """Return the first pair of coordinates that has values, or else the first that is there at all."""
    name_of_key = by_key(table.rows.columns)
    key_pairs = OTHER_PAIRS + DEGREE_PAIRS if prefer_projected else DEGREE_PAIRS + OTHER_PAIRS
    pairs = []
    for x_key, y_key in [GEOMETRY_PAIR, *key_pairs]:
        if x_key in name_of_key and y_key in name_of_key:
            pairs.append((name_of_key[x_key], name_of_key[y_key]))
    for x_col, y_col in pairs:
        if _has_values(table, x_col):
            return x_col, y_col
    return pairs[0] if pairs else (None, None)


def named_ids(table: SourceTable, id_col: str) -> tuple[pd.Series, list[str]]:
    """Return each row's id by --id-col, and the columns that it is from.

    Several parts are joined, as in "north-7". Such an id is empty if its last part is.
    """
    parts = [id_col] if id_col in table.rows else [part.strip() for part in id_col.split("+")]
    names = []
    texts = []
    for part in parts:
        is_file = part == FILE and FILE not in table.rows
        name = "" if is_file else named(table, part, "--id-col")
        if name:
            names.append(name)
            texts.append(as_text(table.rows[name]))
        else:
            texts.append(pd.Series(table.stem, table.rows.index, object))
    if len(texts) == 1:
        return texts[0], names
    joined = texts[0].str.cat(texts[1:], sep="-").astype(object)
    return joined.mask(texts[-1] == "", ""), names


def find_id(table: SourceTable) -> str | None:
    """Return the column of ids, if any is known by its name. An animal's id is preferred to a tag's."""
    name_of_key = by_key(table.rows.columns)
    like_animal_ids = [candidate for candidate in name_of_key if candidate.endswith(ANIMAL_ID_ENDINGS)]
    usable = []
    for candidate in [*ANIMAL_IDS, *like_animal_ids, *OTHER_IDS]:
        if candidate not in name_of_key:
            continue
        name = name_of_key[candidate]
        if _can_be_ids(as_text(table.rows[name]), may_be_unique=candidate in ANIMAL_IDS):
            usable.append(name)
    # An animal may be called NA, but a column with nothing else is one that nobody filled in.
    for name in usable:
        if _has_values(table, name):
            return name
    return usable[0] if usable else None


def _can_be_ids(text: pd.Series, may_be_unique: bool) -> bool:
    if (text == "").all():
        return False
    # A column that differs in every row numbers the rows instead.
    return may_be_unique or len(text) < 3 or not text.is_unique


def names_animals(name: str) -> bool:
    """Return whether a column's name says that it holds animals, and not tags."""
    return key(name) in ANIMAL_IDS or key(name).endswith(ANIMAL_ID_ENDINGS)


def find_tag(table: SourceTable, id_col: str) -> str | None:
    """Return a column other than `id_col` that may name the tags, if there is one."""
    for name in names_with_keys(table.rows.columns, OTHER_IDS):
        if name != id_col:
            return name
    return None


def find_time(table: SourceTable, overrides: ColumnOverrides) -> tuple[str, ...]:
    """Return the columns that together hold the time: one timestamp, or those of the date and then of the clock.

    UTC is preferred to local time. The result is empty if no column is known by its name.
    """
    if overrides.time_col:
        return tuple(all_named(table, overrides.time_col, "--time-col"))
    search = _TimeColumnSearch(table)
    timestamp = search.first(TIMESTAMP_KEYS, LIKE_TIMESTAMP)
    clock = search.first(CLOCK_KEYS, LIKE_CLOCK)
    date_cols = search.date_columns()
    clock_cols = search.clock_columns(clock, has_timestamp=timestamp is not None)

    if date_cols and clock_cols:
        # A name such as "FixTime" may have been found both as the timestamp and as the clock.
        if timestamp is None or timestamp == clock:
            return date_cols + clock_cols
        if is_local(timestamp) and not is_local(clock_cols[0]):
            return date_cols + clock_cols
    if timestamp:
        return (timestamp,)
    if date_cols:
        return date_cols
    last_resort = search.first(CLOCK_KEYS + TIMESTAMP_KEYS)
    return (last_resort,) if last_resort else ()


class _TimeColumnSearch:
    """A search of one table for time columns. Of names with one key, UTC comes first and local time last."""

    def __init__(self, table: SourceTable) -> None:
        self.table = table
        ranked = sorted(table.rows.columns, key=lambda name: (is_local(name), not _says_utc(name)))
        self.name_of_key = {time_key(name): name for name in reversed(ranked)}

    def first(self, keys: Sequence[str], pattern: str = "") -> str | None:
        """Return the first column with one of the keys and a cell like `pattern`, preferring one that is not local."""
        names = [self.name_of_key[wanted] for wanted in keys if wanted in self.name_of_key]
        fitting = [name for name in names if _has_values(self.table, name) and self._looks_like(name, pattern)]
        return min(fitting, key=is_local, default=None)

    def date_columns(self) -> tuple[str, ...]:
        """Return the column of the date, or those of its parts, or none."""
        date = self.first(DATE_KEYS, LIKE_DATE)
        if date:
            return (date,)
        layouts: list[tuple[str, ...]] = [("year", "month", "day")]
        layouts += [("year", day_of_year) for day_of_year in DAY_OF_YEAR_KEYS]
        for layout in layouts:
            names = [self.first([part]) for part in layout]
            if all(names):
                return tuple(map(str, names))
        return ()

    def clock_columns(self, clock: str | None, has_timestamp: bool) -> tuple[str, ...]:
        """Return the column `clock` or those of the hour, minute and second, with any of AM and PM; or none."""
        names = []
        for keys in CLOCK_PART_KEYS:
            part = self.first(keys)
            if part is None:
                break
            names.append(part)
        if clock and (not names or self._looks_like(clock, ":")):
            names = [clock]
        if not names and not has_timestamp:
            hours = self.first(["time"], r"^\d\d?$")
            if hours and self._holds_hours(hours):
                names = [hours]
        if names:
            half_of_day = self.first(["ampm", "meridiem"])
            if half_of_day:
                names.append(half_of_day)
        return tuple(names)

    def _looks_like(self, name: str, pattern: str) -> bool:
        """Return whether any of a column's first values has the pattern, or all of those are missing."""
        text = as_text(self.table.rows[name].head(5000))
        return bool(is_missing(text).all() or text.str.contains(pattern).any())

    def _holds_hours(self, name: str) -> bool:
        numbers, _ = as_numbers(sample_text(self.table.rows[name]))
        return bool(numbers.between(0, 24).all())


def deployment_columns(table: SourceTable) -> dict[str, str]:
    """Return the columns of the times at which a deployment starts or ends, each with "start" or "end"."""
    side_of_column = {}
    for name in table.rows:
        for side, pattern in DEPLOYMENT_KEYS.items():
            if not re.fullmatch(pattern, key(name, UTC_WORDS | LOCAL_WORDS)):
                continue
            text = as_text(table.rows[name].drop_duplicates())
            has_dates = text.str.contains(r"\d{5}|\d[-/. ]\w+[-/. ]\d").any()
            if has_dates:
                side_of_column[name] = side
    return side_of_column


def is_local(name: str) -> bool:
    """Return whether a column's name says that its times are local."""
    return bool((LOCAL_WORDS | ZONE_WORDS) & set(words(name)))


def _says_utc(name: str) -> bool:
    return bool(UTC_WORDS & set(words(name)))


def stated_zone(name: str) -> str | None:
    """Return the zone in a heading such as "Time (UTC+2)" or "GMT Time", or None if it states none."""
    offset = re.search(r"(?i)(?:UTC|GMT)\s*([+-]\d\d?(?::?\d\d)?)\b", name.replace("\u2212", "-"))
    if offset:
        return f"UTC{offset[1]}"
    is_utc = _says_utc(name) or re.search(r"(?i)zulu|[\[(](z|ut)[\])]", name)
    return "UTC" if is_utc and not is_local(name) else None


def zone_of(table: SourceTable, names: Sequence[str], timezone: str | None) -> str | None:
    """Return the zone of the times that name none in the columns `names`.

    A heading knows better than --timezone, and a clock's heading better than a date's.
    """
    for name in reversed(names):
        heading = table.heading(name)
        zone = stated_zone(heading)
        if zone:
            if timezone not in (None, zone):
                note(
                    f"{table.name}: {heading!r} is in {zone}, so --timezone is not applied to it.",
                    code="timezone-not-applied",
                )
            return zone
        if is_local(heading):
            break
    return timezone
