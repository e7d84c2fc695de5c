"""`dmove tracks` and `dmove paths`."""

from typing import Any

import click

from dmove.common.errors import InputError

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

    found = apply_where(track_options.as_tracks(options))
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

    from dmove.api.imputed_paths import Request
    from dmove.api.path_sources import run_named
    from dmove.results import path_files
    from dmove.store.addresses import absolute

    request = Request(**{each.name: options[each.name] for each in fields(Request)})
    written = [absolute(each) for each in (out, request.plot, request.outliers) if each]
    if len(set(written)) < len(written):
        raise InputError("--out, --plot and --outliers need different files.")
    run = run_named(options["tracks"][0])
    if run is not None:
        reading = [name for name in options.keys() - vars(request).keys() - {"tracks"} if options[name]]
        if reading or len(options["tracks"]) > 1:
            raise InputError("A run has its fixes already. Give it alone, and without the options for reading tracks.")
    with ExitStack() as files:
        tables = request.tables(run or track_options.as_tracks(options), files)
        path_files.write_tables(files.enter_context(path_files.table_file(out, request.overwrite)), tables)
