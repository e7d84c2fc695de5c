"""Imputed paths on their own."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.common.progress import Progress
from dmove.geography.crs import LON_LAT, centred_on, looks_like_degrees, transform, wkt_of
from dmove.geography.geometry import Geometry
from dmove.inference.paths.sampler import PathSampler
from dmove.models import checks
from dmove.runs.plan import Pooling, generator
from dmove.runs.process.numerics import computing
from dmove.store import storage
from dmove.tables.files import read_table
from dmove.tables.table import as_text, frame_table
from dmove.tracks import columns, imputing
from dmove.tracks.reading import as_tracks
from dmove.tracks.times.reading import read_times
from dmove.tracks.tracks import Tracks, dropped_text, seconds_of


def paths(
    tracks: Any,
    at: storage.Address | pd.DataFrame | None = None,
    *,
    draws: int = 100,
    seed: int = 0,
    skip_failed: bool = False,
) -> pd.DataFrame:
    """Draws of each animal's true path, given its fixes and their errors.

    Args:
        tracks: as for `fit`.
        at: a table of `animal` and `time` at which to draw; by default the times of the fixes.
        skip_failed: leave out the animals that have too few fixes, with a warning.

    Returns:
        The columns `animal`, `time` (UTC), `draw`, `x` and `y`, in the coordinates of the tracks.
    """
    return pd.concat(each_draw(tracks, at, draws, seed, skip_failed), ignore_index=True)


def each_draw(
    tracks: Any, at: storage.Address | pd.DataFrame | None, draws: int, seed: int, skip_failed: bool
) -> Iterator[pd.DataFrame]:
    """Checks the input at once, and then yields one draw of one animal at a time."""
    if not isinstance(draws, int | np.integer) or draws < 1:
        raise InputError(f"--draws is {draws!r}. Give 1 or more.")
    seed = Pooling(seed=seed).seed
    tracks = imputing.for_paths(as_tracks(tracks), "A path")
    if tracks.crs is None and looks_like_degrees(tracks.fixes["x"], tracks.fixes["y"]):
        raise InputError("The coordinates could be degrees or metres, and location errors are in metres. Give --crs.")
    fixes = dict(tracks.by_animal())
    wanted = (
        {animal: own[["time"]].drop_duplicates() for animal, own in fixes.items()}
        if at is None
        else _requests(at, tracks)
    )
    refused = {animal: cause for animal in wanted if (cause := imputing.too_short(fixes[animal]))}
    if refused := refused | (checks.emptied_animals(tracks) if at is None else {}):
        problem = f"No path for {listing(f'{animal} ({cause})' for animal, cause in refused.items())}."
        wanted = {animal: own for animal, own in wanted.items() if animal not in refused}
        if not (skip_failed and wanted):
            raise InputError(problem + " Leave them out with --exclude ID, or with --skip-failed." * bool(wanted))
        warn(f"{problem} They are left out.")
    if outside := [a for a, own in wanted.items() if not own["time"].between(*fixes[a]["time"].iloc[[0, -1]]).all()]:
        warn(
            f"Some times are before the first fix or after the last of {listing(outside)}. There the path is a free "
            "walk."
        )
    if dropped := dropped_text(tracks.dropped.values()):
        note(f"Dropped: {dropped}.")
    return _draw_all({animal: fixes[animal] for animal in wanted}, tracks, wanted, draws, seed)


def _requests(at: storage.Address | pd.DataFrame, tracks: Tracks) -> dict[str, pd.DataFrame]:
    table = (
        frame_table(at, "at")
        if isinstance(at, pd.DataFrame)
        else read_table(at, lambda fields: "time" in columns.by_key(fields))
    )
    known = list(tracks.fixes["animal"].unique())
    id_col, time_cols = columns.find_id(table), columns.find_time(table, columns.Overrides())
    if not time_cols or table.rows.empty or (id_col is None and len(known) > 1):
        raise InputError(f"{table.name} needs the columns animal and time, and at least one row.")
    animal = as_text(table.rows[id_col]) if id_col else pd.Series(known[0], table.rows.index)
    if not animal.isin(known).all():
        raise InputError(
            f"{table.where(animal[~animal.isin(known)])}, which has no fixes. The animals are: {listing(known)}."
        )
    is_iso = as_text(table.rows[time_cols[0]]).str.match(r"\d{4}-").all()
    zone = columns.zone_of(table, time_cols, tracks.options.timezone)
    times = read_times(table, time_cols, None if is_iso else tracks.options.time_format, zone)[["time"]]
    if times["time"].isna().any():
        raise InputError(f"{table.where(table.rows[time_cols[0]][times['time'].isna()])}. Give every row a time.")
    return {str(each): own for each, own in times.groupby(animal, sort=False)}


def _draw_all(
    fixes: dict[str, pd.DataFrame], tracks: Tracks, wanted: dict[str, pd.DataFrame], draws: int, seed: int
) -> Iterator[pd.DataFrame]:
    with Progress() as progress, computing():
        for number, (animal, own) in enumerate(fixes.items()):
            geographic = tracks.crs is not None and tracks.crs.is_geographic
            x, y = own["x"].to_numpy(), own["y"].to_numpy()
            plane = centred_on(*transform(x, y, tracks.crs, LON_LAT), "stere") if geographic else tracks.crs
            on_plane = own.assign(**dict(zip("xy", transform(x, y, tracks.crs, plane), strict=True)))
            geometry = Geometry(wkt_of(plane), 0, 0, 1, 1, 1, 1)
            sampler = PathSampler(imputing.as_fixes(on_plane, geometry), generator(seed, "paths", animal))
            # Longitudes go back as the tracks have them: from 0 to 360, or from -180 to 180.
            west = 0 if x.max() > 180 else -180
            for draw in range(draws):
                sampler.advance()
                x, y = sampler.draw(seconds_of(wanted[animal])).T
                x, y = transform(x, y, plane, tracks.crs)
                x = (x - west) % 360 + west if geographic else x
                yield pd.DataFrame(
                    {"animal": animal, "time": wanted[animal]["time"].to_numpy(), "draw": draw, "x": x, "y": y}
                )
                progress.update("Drawing paths", number * draws + draw + 1, len(fixes) * draws)
