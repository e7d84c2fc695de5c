"""The commands that work on a study's data: `dmove tracks`, `dmove ingest` and `dmove paths`."""

from typing import Any

import click

from dmove.common.errors import InputError, printable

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
    from dmove.tracks.subsets import apply_where
    from dmove.tracks.tracks import dropped_text

    fixes = apply_where(track_options.as_tracks(options))
    warn_of_speeds(fixes)
    if output_format == "table":
        click.echo(track_text.overview(fixes))
        return
    for part in track_text.csv_parts(fixes):
        click.echo(part, nl=False)
    dropped = dropped_text(fixes.dropped.values())
    if dropped:
        tell(f"Dropped: {dropped}.")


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
        raise InputError("--out is empty. Give a path or URL.", code="no-output")
    rasters = shared.as_rasters(options)
    grid = Grid(ingest_on(options["scheduler"], options["workers"], rasters, out, classes, overwrite))
    cells = grid.geometry
    size = f"{cells.rows:,} rows and {cells.columns:,} columns of {cells.width:g} by {cells.height:g}"
    click.echo(printable(f"{size}, in {crs_name(cells.crs)}"))
    rows = [(name, info.resampling, info.origin) for name, info in grid.layers.items()]
    click.echo(aligned(("layer", "resampling", "from"), rows, left=(0, 1, 2)))


@click.command(cls=Command)
@track_options.tracks
@track_options.deployments
@click.option("--out", metavar="FILE", required=True, help="A CSV of animal, time, draw, x and y.")
@click.option(
    "--at", metavar="STEP|TIMES.csv", help="A step such as 6h, or rows of animal and time. Default: the fixes' times."
)
@click.option("--draws", type=int, default=100, show_default=True)
@click.option("--summary", is_flag=True, help="Write each time's mean and SDs in place of the draws.")
@click.option("--plot", metavar="FILE", help="Also draw the paths, in a .png, .pdf or .svg.")
@click.option("--outliers", metavar="FILE", help="Also list the fixes that were taken for outliers, as a CSV.")
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--skip-failed", is_flag=True, help="Leave out the animals that have too few fixes.")
@shared.overwrite
def paths(out: str, **options: Any) -> None:
    """Draw the animals' true paths, given their fixes and location errors.

    In place of TRACKS, give a CTDS run for paths that know its habitat and keep off its barriers.
    """
    from contextlib import ExitStack
    from dataclasses import fields

    from dmove.api.imputed_paths import PathRequest
    from dmove.api.path_sources import open_if_run
    from dmove.results import path_files
    from dmove.store.addresses import absolute

    request = PathRequest(**{field.name: options[field.name] for field in fields(PathRequest)})
    written = [absolute(file) for file in (out, request.plot, request.outliers) if file]
    if len(set(written)) < len(written):
        raise InputError("--out, --plot and --outliers need different files.", code="same-output-twice")
    run = open_if_run(options["tracks"][0])
    if run is not None:
        reading_options = options.keys() - vars(request).keys() - {"tracks"}
        if any(options[name] for name in reading_options) or len(options["tracks"]) > 1:
            raise InputError(
                "A run has its fixes already. Give it alone, and without the options for reading tracks.",
                code="run-with-track-options",
            )
    with ExitStack() as files:
        tables = request.tables(run or track_options.as_tracks(options), files)
        table_path = files.enter_context(path_files.table_file(out, request.overwrite))
        path_files.write_tables(table_path, tables)
