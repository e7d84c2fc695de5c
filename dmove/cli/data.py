"""Commands for the input: `dmove tracks` and `dmove ingest`."""

from typing import Any

import click

from ..errors import InputError, printable
from . import options as shared
from .reporting import Command, tell


@click.command(cls=Command)
@shared.tracks
@shared.output_format("table", "csv")
def tracks(output_format: str, **options: Any) -> None:
    """Show how track files are read, and what is dropped."""
    from ..inputs.tracks import dropped_text
    from ..results import track_text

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
def ingest(raster: tuple[str, ...], cell_size: str | None, grid_crs: str | None, out: str, **options: Any) -> None:
    """Align rasters on one Zarr grid that many runs can share."""
    from ..inputs import ingest as ingesting
    from ..inputs.crs import crs_name
    from ..inputs.grid import Grid
    from ..results.text import aligned

    if not out:
        raise InputError("--out is empty. Give a path or URL.")
    grid = Grid(ingesting.ingest(shared.as_raster_sources(raster), out, cell_size=cell_size, crs=grid_crs, **options))
    cells = grid.geometry
    click.echo(
        printable(
            f"{cells.rows:,} rows and {cells.columns:,} columns of {cells.width:g} by {cells.height:g}, in "
            f"{crs_name(cells.crs)}"
        )
    )
    rows = [(name, info.resampling, info.origin) for name, info in grid.layers.items()]
    click.echo(aligned(("layer", "resampling", "from"), rows, left=(0, 1, 2)))
