"""The points of GPX and KML files, as a table of name, timestamp, longitude and latitude."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import pandas as pd

from dmove.common.errors import InputError
from dmove.common.notices import note

Row = dict[str, str]


def is_gps_exchange(content: bytes) -> bool:
    """Return whether the content is GPX or KML, in UTF-8 or UTF-16."""
    head = content[:4000].replace(b"\0", b"")
    head = head.lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")  # Byte order marks and white space.
    return head.startswith(b"<") and re.search(rb"<(\w+:)?(gpx|kml)\b", head) is not None


def parse_gps_exchange(content: bytes, name: str) -> pd.DataFrame:
    """Return a row of text for each point, numbered from 1."""
    try:
        root = ElementTree.fromstring(content.lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(
            f"{name} is damaged or cut short ({error}). Copy or export it again.", code="damaged-file"
        ) from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]  # Drop the namespace.

    read_points = _gpx_points if root.tag == "gpx" else _kml_points
    track_points, single_points = read_points(root, name)
    if not track_points and not single_points:
        raise InputError(
            f"{name} holds no points. Export the fixes as points or as a track with times, not as a line.",
            code="not-points",
        )
    # Beside a track, single points mark its ends or other places; unless they are the fixes, and it only joins them.
    rows = max(track_points, single_points, key=_timed_and_total)
    if track_points and single_points:
        if rows is track_points:
            unread = f"{len(single_points):,} single points"
        else:
            unread = f"{len(track_points):,} points of tracks"
        note(f"{name} has both tracks and single points. The {unread} are not read.", code="points-not-read")
    return pd.DataFrame(rows, index=range(1, len(rows) + 1), dtype=object).fillna("")


def _timed_and_total(rows: list[Row]) -> tuple[int, int]:
    timed = sum(bool(row["timestamp"]) for row in rows)
    return timed, len(rows)


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _gpx_points(root: Element, name: str) -> tuple[list[Row], list[Row]]:
    """Return the points of the tracks and routes, and the waypoints."""
    tracks = [*root.iter("trk"), *root.iter("rte")]
    labels = set()
    track_points = []
    for number, track in enumerate(tracks, 1):
        label = _text(track, "name")
        if not label and len(tracks) > 1:
            label = f"track {number}"
        labels.add(label)
        for point in (*track.iter("trkpt"), *track.iter("rtept")):
            track_points.append(_gpx_row(point, label))
    if len(labels) > 1:
        note(f"Each track in {name} is one animal. If all are of one, give `--id-col FILE`.", code="animal-per-track")
    waypoints = [_gpx_row(point, _text(point, "name")) for point in root.iter("wpt")]
    return track_points, waypoints


def _gpx_row(point: Element, label: str) -> Row:
    details = {}
    for element in point.iter():
        if len(element) == 0 and element is not point:
            details[element.tag] = (element.text or "").strip()
    time = details.pop("time", "")
    return details | {
        "name": label,
        "timestamp": time,
        "longitude": point.get("lon", ""),
        "latitude": point.get("lat", ""),
    }


def _kml_points(root: Element, name: str) -> tuple[list[Row], list[Row]]:
    """Return the points of the tracks, and the single points."""
    track_points = []
    single_points = []
    for folder, placemark in _placemarks(root):
        details = _kml_details(placemark, folder)
        for track in placemark.iter("Track"):
            track_points += _kml_track_rows(track, details, name)
        time = _text(placemark, "TimeStamp/when") or _text(placemark, "TimeSpan/begin") or details.get("timestamp", "")
        for point in placemark.iter("Point"):
            single_points.append(_kml_row(details, _text(point, "coordinates"), time))
    return track_points, single_points


def _placemarks(root: Element) -> Iterator[tuple[str, Element]]:
    """Yield each placemark with the whole path of its folders, since every animal may have one such as "Points"."""
    pending = [("", root)]
    while pending:
        folder, element = pending.pop()
        if element.tag == "Placemark":
            yield folder, element
            continue
        if element.tag == "Folder":
            folder = f"{folder}/{_text(element, 'name')}".strip("/")
        pending += [(folder, child) for child in reversed(element)]


def _kml_details(placemark: Element, folder: str) -> Row:
    # Where each point has a name of its own, its folder names the animal.
    details = {"name": _text(placemark, "name"), "track id": folder}
    for element in placemark.iter("Data"):
        details[element.get("name", "")] = _text(element, "value")
    for element in placemark.iter("SimpleData"):
        details[element.get("name", "")] = (element.text or "").strip()
    return details


def _kml_track_rows(track: Element, details: Row, name: str) -> list[Row]:
    times = track.findall("when")
    points = track.findall("coord")
    if len(times) != len(points):
        raise InputError(
            f"A track in {name} has {len(times)} times for {len(points)} points. Export it again.",
            code="damaged-file",
        )
    return [_kml_row(details, point.text or "", time.text or "") for time, point in zip(times, points, strict=True)]


def _kml_row(details: Row, coordinates: str, time: str) -> Row:
    numbers = re.split(r"[,\s]+", coordinates.strip())
    latitude = numbers[1] if len(numbers) > 1 else ""
    return details | {"longitude": numbers[0], "latitude": latitude, "timestamp": time}
