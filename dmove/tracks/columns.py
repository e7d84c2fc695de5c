"""Which columns of a track table hold the animal, the time and the position."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from dmove.common.errors import InputError, choices_hint, listing
from dmove.common.notices import note
from dmove.tables.table import Table, as_numbers, as_text, is_missing, sample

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
STAMPS = ["timestamp", "gpsfixtime", "fixtime", "acquisitiontime", "datetime", "recdatetime", "t", "locdate"]
DATES = ["date", "fixdate", "gpsdate", "acquisitiondate", "day"]
DAYS_OF_YEAR = ("julianday", "dayofyear", "doy", "yday", "jday", "julian", "juliandate", "ordinalday")
DATE_PARTS = [("year", "month", "day"), *(("year", each) for each in DAYS_OF_YEAR)]
CALENDAR = dict.fromkeys(DAYS_OF_YEAR, "day_of_year") | {each: each for each in ("month", "day", "year")}
CLOCK_PARTS = [("hour", "hr"), ("minute", "min"), ("second", "sec")]
CLOCKS = ["time", "fixtime", "gpstime", "acquisitiontime", "timeofday"]
UNIVERSAL, LOCAL = {"utc", "gmt"}, {"local", "lmt", "study"}
# Abbreviations say that a time is local, but not which offset it has: several zones share them.
ZONE_WORDS = {
    zone + kind for zone in ("p", "m", "c", "e", "ak", "a", "n", "h", "ae", "ac", "aw", "nz") for kind in ("st", "dt")
}
ZONE_WORDS |= {"cet", "cest", "eet", "eest", "wet", "west", "bst", "ist", "jst", "sast", "eat", "cat", "wat", "msk"}
WHEN = "(date|time|timestamp|datetime)"
DEPLOYMENT_SIDES = {
    "start": f"(deploy(ment|ed)?(on|start|begin)|(collar|tag)on){WHEN}?|(deploy(ment)?|release){WHEN}",
    "end": f"(deploy(ment|ed)?(off|end|stop)|(collar|tag)off){WHEN}?|(animal)?(mortality|death|dropoff){WHEN}"
    "|dateofdeath",
}
KILOMETRES = {"km", "kms", "kilometres", "kilometers"}
METRES, DEGREES = {"m", "metres", "meters"}, {"deg", "degree", "degrees", "dd"}
UNITS = METRES | DEGREES | {"wgs84", "wgs", "84"}
FILE = "FILE"  # In --id-col, this stands for the file's name.


def words(name: str) -> list[str]:
    name = re.sub(r",[CNDLF](,\d+)*$", "", name)  # dBase writes a column's type after its name.
    name = re.sub(r"(?i)(utc|gmt)", r" \1 ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", name.lower())


def key(name: str, without: Iterable[str] = UNITS) -> str:
    # Text in brackets is a unit or a time zone, and no part of the name.
    bare = re.sub(r"(?<=\S)\s*(\[.*?\]|\(.*?\))", "", name)
    return "".join(word for word in words(bare) if word not in without)


def time_key(name: str) -> str:
    return key(name, UNIVERSAL | LOCAL | ZONE_WORDS | {"and"})


def by_key(names: Iterable[str]) -> dict[str, str]:
    return {key(name): name for name in reversed(list(names))}


@dataclass(frozen=True)
class Overrides:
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


def all_named(table: Table, names: str, option: str) -> list[str]:
    """The columns that the user means by one name, or by several joined with a plus."""
    return [named(table, name.strip(), option) for name in ([names] if names in table.rows else names.split("+"))]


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


def named_ids(table: Table, id_col: str) -> tuple[pd.Series, list[str]]:
    """Each row's id by --id-col, and the columns that it is from. Several are joined, as in "north-7"."""
    parts = [id_col] if id_col in table.rows else [each.strip() for each in id_col.split("+")]
    names = [None if each == FILE and FILE not in table.rows else named(table, each, "--id-col") for each in parts]
    texts = [as_text(table.rows[each]) if each else pd.Series(table.stem, table.rows.index, object) for each in names]
    ids = texts[0].str.cat(texts[1:], sep="-").astype(object).mask(texts[-1] == "", "") if texts[1:] else texts[0]
    return ids, [name for name in names if name]


def find_id(table: Table) -> str | None:
    """An animal's id is preferred to a tag's. A column that differs in every row numbers the rows instead."""
    keys = by_key(table.rows.columns)
    like_animal = [each for each in keys if each.endswith(ANIMAL_ID_ENDINGS)]
    usable = [
        keys[candidate]
        for candidate in [*ANIMAL_IDS, *like_animal, *OTHER_IDS]
        if candidate in keys and _can_be_id(as_text(table.rows[keys[candidate]]), candidate in ANIMAL_IDS)
    ]
    # An animal may be called NA, but a column with nothing else is one that nobody filled in.
    return next((name for name in usable if _has_values(table, name)), usable[0] if usable else None)


def names_animals(name: str) -> bool:
    """Whether a column's name says that it holds animals, and not tags."""
    return key(name) in ANIMAL_IDS or key(name).endswith(ANIMAL_ID_ENDINGS)


def _can_be_id(values: pd.Series, may_be_unique: bool) -> bool:
    return bool((values != "").any()) and (may_be_unique or len(values) < 3 or not values.is_unique)


def find_tag(table: Table, id_col: str) -> str | None:
    keys = by_key(table.rows.columns)
    return next((keys[each] for each in OTHER_IDS if keys.get(each, id_col) != id_col), None)


def find_time(table: Table, overrides: Overrides) -> tuple[str, ...]:
    """One column with the time, or one with the date and one with the clock. UTC is preferred to local time."""
    if overrides.time_col:
        return tuple(all_named(table, overrides.time_col, "--time-col"))
    ranked = sorted(table.rows.columns, key=lambda name: (is_local(name), not UNIVERSAL & set(words(name))))
    keys = {time_key(name): name for name in reversed(ranked)}

    def first(known: Sequence[str], fits: str = "") -> str | None:
        names = [keys[each] for each in known if each in keys and _has_values(table, keys[each])]
        return min((name for name in names if _looks_like(table, name, fits)), key=is_local, default=None)

    # A "FixTime" may also be the seconds that a fix took.
    stamp, date, clock = (
        first(STAMPS, r"[:/.-]|\d{5}"),
        first(DATES, r"[/.\-\s]|\d{5}"),
        first(CLOCKS, r":|^\d{3,6}$|^0?[.,]\d|^\d\d?[h.,]\d|(?i:\d ?[ap]m$)"),
    )
    day = (
        (date,)
        if date
        else next((parts for known in DATE_PARTS if all(parts := tuple(first([each]) for each in known))), ())
    )
    hours = tuple(itertools.takewhile(bool, (first(each) for each in CLOCK_PARTS)))
    time = (clock,) if clock and (not hours or _looks_like(table, clock, ":")) else hours
    if not time and not stamp and (bare := first(CLOCKS[:1], r"^\d\d?$")) and _are_hours(table, bare):
        time = (bare,)
    time = (*time, half) if time and (half := first(["ampm", "meridiem"])) else time
    apart = day and time and (stamp in (None, clock) or (is_local(stamp or "") and not is_local(time[0] or "")))
    found = (*day, *time) if apart else (stamp,) if stamp else day or (first(CLOCKS + STAMPS),)
    return tuple(name for name in found if name)


def _are_hours(table: Table, name: str) -> bool:
    return bool(as_numbers(sample(table.rows[name]))[0].between(0, 24).all())


def _looks_like(table: Table, name: str, pattern: str) -> bool:
    """Judged on its first values."""
    text = as_text(table.rows[name].head(5000))
    return bool(is_missing(text).all() or text.str.contains(pattern).any())


def deployment_columns(table: Table) -> dict[str, str]:
    """The columns of the times at which a deployment starts or ends, each with "start" or "end"."""
    return {
        name: side
        for name in table.rows
        for side, pattern in DEPLOYMENT_SIDES.items()
        if re.fullmatch(pattern, key(name, UNIVERSAL | LOCAL))
        and as_text(table.rows[name].drop_duplicates()).str.contains(r"\d{5}|\d[-/. ]\w+[-/. ]\d").any()
    }


def is_local(name: str) -> bool:
    return bool((LOCAL | ZONE_WORDS) & set(words(name)))


def stated_zone(name: str) -> str | None:
    """The zone in a heading such as "Time (UTC+2)" or "GMT Time"."""
    if match := re.search(r"(?i)(?:UTC|GMT)\s*([+-]\d\d?(?::?\d\d)?)\b", name.replace("\u2212", "-")):
        return f"UTC{match[1]}"
    is_universal = UNIVERSAL & set(words(name)) or re.search(r"(?i)zulu|[\[(](z|ut)[\])]", name)
    return "UTC" if is_universal and not is_local(name) else None


def zone_of(table: Table, names: Sequence[str], timezone: str | None) -> str | None:
    """The zone of times that name none. A heading knows better than --timezone, and a clock's better than a date's."""
    for heading in map(table.heading, reversed(names)):
        if is_local(heading) and not stated_zone(heading):
            break
        if zone := stated_zone(heading):
            if timezone not in (None, zone):
                note(f"{table.name}: {heading!r} is in {zone}, so --timezone is not applied to it.")
            return zone
    return timezone


def stated_unit(heading: str) -> str | None:
    """The unit in a heading such as "smaj (km)" or "lonErrDeg"."""
    found = set(words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).replace("°", " deg ")))
    return next(
        (
            unit
            for unit, known in [("km", KILOMETRES), ("deg", DEGREES), ("m", METRES), ("ft", {"ft", "feet"})]
            if found & known
        ),
        None,
    )
