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
    head = content[:4000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return head.startswith(b"<") and re.search(rb"<(\w+:)?(gpx|kml)\b", head) is not None


def parse_gps_exchange(content: bytes, name: str) -> pd.DataFrame:
    """Rows are numbered by point, from 1."""
    try:
        root = ElementTree.fromstring(content.lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Copy or export it again.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    in_tracks, single = (_gpx if root.tag == "gpx" else _kml)(root, name)
    if not in_tracks and not single:
        raise InputError(f"{name} holds no points. Export the fixes as points or as a track with times, not as a line.")
    # Beside a track, single points mark its ends or other places; unless they are the fixes, and it only joins them.
    rows = max(in_tracks, single, key=lambda rows: (sum(bool(row["timestamp"]) for row in rows), len(rows)))
    if in_tracks and single:
        unread = f"{len(single):,} single points" if rows is in_tracks else f"{len(in_tracks):,} points of tracks"
        note(f"{name} has both tracks and single points. The {unread} are not read.")
    return pd.DataFrame(rows, index=range(1, len(rows) + 1), dtype=object).fillna("")


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _gpx(root: Element, name: str) -> tuple[list[Row], list[Row]]:
    def row(point: Element, label: str) -> Row:
        details = {each.tag: (each.text or "").strip() for each in point.iter() if len(each) == 0 and each is not point}
        own = {"longitude": point.get("lon", ""), "latitude": point.get("lat", "")}
        time = details.pop("time", "")
        return details | {"name": label, "timestamp": time} | own

    tracks = [*root.iter("trk"), *root.iter("rte")]
    labels = [_text(each, "name") or f"track {n}" * (len(tracks) > 1) for n, each in enumerate(tracks, 1)]
    if len(set(labels)) > 1:
        note(f"Each track in {name} is one animal. If all are of one, give --id-col FILE.")
    in_tracks = [
        row(point, label)
        for track, label in zip(tracks, labels, strict=True)
        for point in (*track.iter("trkpt"), *track.iter("rtept"))
    ]
    return in_tracks, [row(point, _text(point, "name")) for point in root.iter("wpt")]


def _kml(root: Element, name: str) -> tuple[list[Row], list[Row]]:
    in_tracks, single = [], []
    for folder, mark in _placemarks(root, ""):
        details = {each.get("name", ""): _text(each, "value") for each in mark.iter("Data")}
        details |= {each.get("name", ""): (each.text or "").strip() for each in mark.iter("SimpleData")}
        # Where each point has a name of its own, its folder names the animal.
        details = {"name": _text(mark, "name"), "track id": folder} | details
        for track in mark.iter("Track"):
            times, places = track.findall("when"), track.findall("coord")
            if len(times) != len(places):
                raise InputError(f"A track in {name} has {len(times)} times for {len(places)} points. Export it again.")
            in_tracks += [
                details | _place(place.text or "") | {"timestamp": time.text or ""}
                for time, place in zip(times, places, strict=True)
            ]
        time = _text(mark, "TimeStamp/when") or _text(mark, "TimeSpan/begin") or details.get("timestamp", "")
        single += [details | _place(_text(each, "coordinates")) | {"timestamp": time} for each in mark.iter("Point")]
    return in_tracks, single


def _placemarks(root: Element, folder: str) -> Iterator[tuple[str, Element]]:
    """Each with the path of the folders that hold it, since every animal may have a folder such as "Points"."""
    pending = [(folder, root)]
    while pending:
        folder, element = pending.pop()
        if element.tag == "Placemark":
            yield folder, element
        else:
            inner = f"{folder}/{_text(element, 'name')}".strip("/") if element.tag == "Folder" else folder
            pending += [(inner, each) for each in reversed(element)]


def _place(coordinates: str) -> Row:
    longitude, latitude, *_ = [*re.split(r"[,\s]+", coordinates.strip()), ""]
    return {"longitude": longitude, "latitude": latitude}
