"""`dmove ingest`."""

from typing import Any

import click

from dmove.common.errors import InputError, printable

from . import options as shared
from .reporting import Command


@click.command(cls=Command)
@shared.rasters
@click.option("--classes", metavar="NAME", multiple=True, help="Never interpolate this layer. Most are found unasked.")
@click.option("--out", metavar="GRID", required=True, help="Where to store the grid: a path or URL.")
@shared.overwrite
@shared.cluster
def ingest(out: str, classes: tuple[str, ...], overwrite: bool, **options: Any) -> None:
    """Align rasters on one Zarr grid that many runs can share. The first raster sets its cells."""
    from dmove.api.ingesting import ingest_on
    from dmove.common.text import aligned
    from dmove.geography.crs import crs_name
    from dmove.landscape.reading.grid import Grid

    if not out:
        raise InputError("--out is empty. Give a path or URL.")
    grid = Grid(
        ingest_on(options["scheduler"], options["workers"], shared.as_rasters(options), out, classes, overwrite)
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
