"""Commands that need only tracks: `dmove tracks` and `dmove paths`."""

from typing import Any

import click

from . import options as shared
from . import track_options
from .reporting import Command, tell


@click.command(cls=Command)
@track_options.tracks
@track_options.deployments
@shared.output_format("table", "csv")
def tracks(output_format: str, **options: Any) -> None:
    """Show how track files are read, and what is dropped."""
    from dmove.tracks import overview as track_text
    from dmove.tracks.plausibility.motion import warn_of_speeds
    from dmove.tracks.tracks import dropped_text

    found = track_options.as_tracks(options)
    warn_of_speeds(found)
    if output_format == "table":
        click.echo(track_text.overview(found))
        return
    for part in track_text.csv_parts(found):
        click.echo(part, nl=False)
    if dropped := dropped_text(found.dropped.values()):
        tell(f"Dropped: {dropped}.")


@click.command(cls=Command)
@track_options.tracks
@track_options.deployments
@click.option("--out", metavar="FILE", required=True, help="A CSV of animal, time, draw, x and y.")
@click.option("--at", metavar="TIMES.csv", help="Rows of animal and time to draw at. Default: the fixes' times.")
@click.option("--draws", type=int, default=100, show_default=True)
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--skip-failed", is_flag=True, help="Leave out the animals that have too few fixes.")
@shared.overwrite
def paths(out: str, at: str | None, draws: int, seed: int, skip_failed: bool, overwrite: bool, **options: Any) -> None:
    """Draw the animals' true paths, given their fixes and location errors."""
    import gzip

    from dmove.api.imputed_paths import each_draw
    from dmove.common.text import to_csv
    from dmove.store import outputs
    from dmove.tracks.overview import iso_times

    drawn = each_draw(track_options.as_tracks(options), at, draws, seed, skip_failed)
    opener: Any = gzip.open if out.endswith(".gz") else open
    with (
        outputs.writing(out, overwrite, lambda head: head.startswith(b"animal,time,draw,x,y\n")) as path,
        opener(path, "wt", encoding="utf-8", newline="") as file,
    ):
        for number, draw in enumerate(drawn):
            rounded = draw.round({"x": 7, "y": 7}).assign(time=iso_times(draw["time"].to_numpy()))
            file.write(to_csv(rounded, header=number == 0))
