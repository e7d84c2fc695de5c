"""Which columns of a track table hold the animal, the time and the position."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..errors import InputError, choices_hint, listing
from .tables import Table, as_text, is_missing

# Names are compared in lower case, without punctuation or units. Earlier ones are preferred.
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
ANIMAL_IDS = ["individuallocalidentifier", "animalid", "animal", "animalname", "individual", "individualid", "deployid"]
OTHER_IDS = [
    *("id", "name", "trackid", "localidentifier", "taglocalidentifier", "devicename", "deviceid", "collarid"),
    *("idcollar", "collarcode", "collar", "collarserialnumber", "ptt", "pttid", "platformid", "tagid", "tag", "ctn"),
]
STAMPS = ["timestamp", "gpsfixtime", "fixtime", "acquisitiontime", "datetime", "recdatetime", "t", "locdate"]
DATES = ["date", "fixdate", "gpsdate", "acquisitiondate", "day"]
CLOCKS = ["time", "fixtime", "gpstime", "acquisitiontime", "timeofday"]
UNIVERSAL, LOCAL = {"utc", "gmt"}, {"local", "lmt", "study"}
UNITS = {"deg", "degree", "degrees", "dd", "m", "wgs84", "wgs", "84"}


def _words(name: str) -> list[str]:
    name = re.sub(r",[CNDLF](,\d+)*$", "", name)  # dBase writes a column's type after its name.
    name = re.sub(r"(?i)(utc|gmt)", r" \1 ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", name.lower())


def key(name: str, without: Iterable[str] = UNITS) -> str:
    bare = re.sub(r"(?<=\S)\s*(\[.*?\]|\(.*?\))", "", name)  # What is in brackets is a unit or a zone.
    return "".join(word for word in _words(bare) if word not in without)


def by_key(names: Iterable[str]) -> dict[str, str]:
    return {key(name): name for name in reversed(list(names))}


@dataclass(frozen=True)
class Overrides:
    id_col: str | None = None
    time_col: str | None = None
    x_col: str | None = None
    y_col: str | None = None

    def is_header(self, fields: Sequence[str]) -> bool:
        keys = by_key(fields)
        if self.x_col or self.y_col:
            return all(key(name) in keys for name in (self.x_col, self.y_col) if name)
        return any(x in keys and y in keys for x, y in [GEOMETRY_PAIR, *DEGREE_PAIRS, *OTHER_PAIRS])


def named(table: Table, name: str, option: str) -> str:
    """The column that the user means."""
    names = list(table.rows.columns)
    found = name if name in names else by_key(names).get(key(name))
    if found is None:
        raise InputError(f"{table.name} has no column {name!r} ({option}). {choices_hint(name, names)}")
    return found


def _has_values(table: Table, name: str) -> bool:
    column = table.rows[name]
    return any(not is_missing(as_text(part)).all() for part in (column.head(100), column))


def find_position(table: Table, overrides: Overrides, prefer_projected: bool) -> tuple[str, str, bool]:
    """The x and y columns, and whether their names say that they are longitude and latitude."""
    keys = by_key(table.rows.columns)
    pairs = [GEOMETRY_PAIR, *(OTHER_PAIRS + DEGREE_PAIRS if prefer_projected else DEGREE_PAIRS + OTHER_PAIRS)]
    present = [(keys[x], keys[y]) for x, y in pairs if x in keys and y in keys]
    x, y = next((pair for pair in present if _has_values(table, pair[0])), present[0] if present else (None, None))
    x = named(table, overrides.x_col, "--x-col") if overrides.x_col else x
    y = named(table, overrides.y_col, "--y-col") if overrides.y_col else y
    if x is None or y is None:
        raise InputError(
            f"{table.name} has no columns that dmove knows as coordinates. Name them with --x-col and --y-col. "
            f"Its columns are: {listing(table.rows.columns, 30)}."
        )
    if x == y:
        raise InputError(f"--x-col and --y-col are both {x!r}. Name two different columns.")
    return x, y, {key(x), key(y)} <= {name for pair in DEGREE_PAIRS for name in pair}


def find_id(table: Table, overrides: Overrides) -> str | None:
    """An animal's id is preferred to a tag's. A column that differs in every row numbers the rows instead."""
    if overrides.id_col:
        return named(table, overrides.id_col, "--id-col")
    keys = by_key(table.rows.columns)
    like_animal = [
        each for each in keys if each.endswith(("animalid", "animalsid", "individualid", "animalname", "indid"))
    ]
    for candidate in [*ANIMAL_IDS, *like_animal, *OTHER_IDS]:
        if candidate in keys:
            values = as_text(table.rows[keys[candidate]])
            if (values != "").any() and (candidate in ANIMAL_IDS or len(values) < 3 or not values.is_unique):
                return keys[candidate]
    return None


def find_time(table: Table, overrides: Overrides) -> tuple[str, ...]:
    """One column with the time, or one with the date and one with the clock. UTC is preferred to local time."""
    if overrides.time_col:
        whole = overrides.time_col in table.rows.columns
        names = [overrides.time_col] if whole else overrides.time_col.split("+")
        return tuple(named(table, name.strip(), "--time-col") for name in names)
    ranked = sorted(table.rows.columns, key=lambda name: (is_local(name), not UNIVERSAL & set(_words(name))))
    for local in (False, True):
        keys = {key(name, UNIVERSAL | LOCAL | {"and"}): name for name in reversed(ranked) if is_local(name) == local}
        stamp, date, clock = (
            next((keys[each] for each in known if each in keys and _has_values(table, keys[each])), None)
            for known in (STAMPS, DATES, CLOCKS)
        )
        if date and clock and stamp in (None, clock):
            return (date, clock)
        if found := stamp or date or clock:
            return (found,)
    return ()


def is_local(name: str) -> bool:
    return bool(LOCAL & set(_words(name)))


def stated_zone(name: str) -> str | None:
    """The offset in a name such as "Time (UTC+2)"."""
    match = re.search(r"(?i)(?:UTC|GMT)\s*([+-]\d\d?(?::?\d\d)?)\b", name)
    return f"UTC{match[1]}" if match else None
