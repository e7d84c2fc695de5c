"""Commands for the input: `dmove tracks`, `dmove ingest` and `dmove paths`."""

from typing import Any

import click

from dmove.common.errors import InputError, printable

from . import options as shared
from .reporting import Command, tell


@click.command(cls=Command)
@shared.tracks
@shared.output_format("table", "csv")
def tracks(output_format: str, **options: Any) -> None:
    """Show how track files are read, and what is dropped."""
    from dmove.tracks import overview as track_text
    from dmove.tracks.tracks import dropped_text

    found = shared.as_tracks(options)
    if output_format == "table":
        click.echo(track_text.overview(found))
        return
    for part in track_text.csv_parts(found):
        click.echo(part, nl=False)
    if dropped := dropped_text(found.dropped.values()):
        tell(f"Dropped: {dropped}.")


@click.command(cls=Command)
@shared.rasters
@click.option("--classes", metavar="NAME", multiple=True, help="Never interpolate this layer. Most are found unasked.")
@click.option("--out", metavar="GRID", required=True, help="Where to store the grid: a path or URL.")
@shared.overwrite
def ingest(out: str, classes: tuple[str, ...], overwrite: bool, **options: Any) -> None:
    """Align rasters on one Zarr grid that many runs can share."""
    from dmove.geography.crs import crs_name
    from dmove.landscape import ingest as ingesting
    from dmove.landscape.grid import Grid
    from dmove.results.text import aligned

    if not out:
        raise InputError("--out is empty. Give a path or URL.")
    cell_options = {"cell_size": options["cell_size"], "crs": options["grid_crs"]}
    grid = Grid(
        ingesting.ingest(shared.as_raster_sources(options), out, classes=classes, overwrite=overwrite, **cell_options)
    )
    cells = grid.geometry
    click.echo(
        printable(
            f"{cells.rows:,} rows and {cells.columns:,} columns of {cells.width:g} by {cells.height:g}, in "
            f"{crs_name(cells.crs)}"
        )
    )
    rows = [(name, info.resampling, info.origin) for name, info in grid.layers.items()]
    click.echo(aligned(("layer", "resampling", "from"), rows, left=(0, 1, 2)))


@click.command(cls=Command)
@shared.tracks
@click.option("--out", metavar="FILE", required=True, help="A CSV of animal, time, draw, x and y.")
@click.option("--at", metavar="TIMES.csv", help="Rows of animal and time to draw at. Default: the fixes' times.")
@click.option("--draws", type=int, default=100, show_default=True)
@click.option("--seed", type=int, default=0, show_default=True)
@shared.overwrite
def paths(out: str, at: str | None, draws: int, seed: int, overwrite: bool, **options: Any) -> None:
    """Draw the animals' true paths, given their fixes and location errors."""
    import gzip

    from dmove.api.imputed_paths import each_draw
    from dmove.results.text import to_csv
    from dmove.store import outputs
    from dmove.tracks.overview import iso_times

    drawn = each_draw(shared.as_tracks(options), at, draws, seed)
    opener: Any = gzip.open if out.endswith(".gz") else open
    with (
        outputs.writing(out, overwrite, lambda head: head.startswith(b"animal,time,draw,x,y\n")) as path,
        opener(path, "wt", encoding="utf-8", newline="") as file,
    ):
        for number, draw in enumerate(drawn):
            rounded = draw.round({"x": 7, "y": 7}).assign(time=iso_times(draw["time"].to_numpy()))
            file.write(to_csv(rounded, header=number == 0))
