"""Commands that make something of a finished run."""

from typing import Any

import click

from . import options as shared
from .reporting import Command, exit_if_unconverged, tell


@click.command(cls=Command)
@click.argument("run")
@click.option("--out", metavar="FILE.html", required=True)
@click.option(
    "--locations/--no-locations", default=True, help="Leave out maps and paths, for a report that can be shared."
)
@click.option("--validate", "validates", is_flag=True, help="Validate now. Otherwise an earlier validation is shown.")
@shared.overwrite
def report(run: str, out: str, locations: bool, validates: bool, overwrite: bool) -> None:
    """Write findings, plots, tables and methods as one HTML file."""
    from dmove.results.report import write_report
    from dmove.runs.finished import FinishedRun
    from dmove.store.addresses import redacted

    finished = FinishedRun.open(run)
    write_report(finished, out, locations, overwrite, validates)
    tell(f"Wrote {redacted(out)}.")
    exit_if_unconverged(finished)


@click.command(cls=Command)
@click.argument("run")
@click.option("--out", metavar="MAP.tif|MAP.zarr|MAP.png", required=True, help="A raster for a GIS, or a picture.")
@click.option("--classes", type=int, metavar="N", help="Also rank the cells in N classes of equal area, such as 10.")
@click.option(
    "--of",
    type=click.Choice(["average-animal", "all-animals"]),
    default="average-animal",
    show_default=True,
    help="The population mean's map, or the mean of the animals' maps.",
)
@click.option(
    "--hold",
    metavar="NAME=VALUE",
    multiple=True,
    help="Set a variable of the formula that is no layer, or a trait of --by, as in tod=night.",
)
@click.option("--date", metavar="TIME", help="For layers that change, and for the clock. Such as 2021-05-01.")
@click.option(
    "--area", metavar="W,S,E,N|FILE", help="Map only this box, in the map's CRS or degrees, or these polygons."
)
@shared.rasters
@click.option("--grid", metavar="GRID", help="Another landscape, as is --raster. Default: the run's own.")
@shared.overwrite
@shared.cluster
def predict(run: str, out: str, of: str, hold: tuple[str, ...], overwrite: bool, **options: Any) -> None:
    """Map relative selection, or for CTDS residence time, with its uncertainty."""
    from dmove.results.drawing.map_picture import is_picture
    from dmove.results.maps import prediction
    from dmove.runs.finished import FinishedRun
    from dmove.store.addresses import redacted

    held = shared.as_held(hold)
    finished = FinishedRun.open(run)
    covariates = shared.as_landscape(options)
    prediction.predict(
        finished,
        out,
        covariates,
        of,
        held,
        options["scheduler"],
        options["workers"],
        overwrite,
        area=options["area"],
        date=options["date"],
        classes=options["classes"],
    )
    hint = "" if is_picture(out) else "; a GIS will show it. For a picture, give --out a .png"
    tell(f"Wrote {redacted(out)}{hint}.")
    exit_if_unconverged(finished)


@click.command(cls=Command)
@click.argument("run")
@click.option("--out", metavar="PATHS.csv|USE.tif|USE.png", required=True, help="The paths, or a map of their use.")
@click.option("--steps", type=int, metavar="N", help="Of each path. Default: 500.")
@click.option("--paths", type=int, metavar="N", help="Each is a new animal. Default: 20, and for a map 2000.")
@click.option(
    "--start",
    metavar="fixes|anywhere|X,Y|W,S,E,N|FILE",
    help="Where paths begin: at real fixes (default), on any usable cell, or at given points or in polygons.",
)
@click.option("--date", metavar="TIME", help="When paths begin, such as 2021-05-01. Default: at real fixes' times.")
@click.option("--hold", metavar="NAME=VALUE", multiple=True, help="Keep a variable, trait or group at one value.")
@click.option("--area", metavar="W,S,E,N|FILE", help="Keep the paths within this box or these polygons.")
@click.option("--interval", metavar="TIME", help="Between fixes. For SSF, one of those that were fitted.")
@click.option("--resolution", metavar="DISTANCE", help="The size of the map's cells. Larger ones have less noise.")
@shared.rasters
@click.option("--grid", metavar="GRID", help="Another landscape, as is --raster. Layers not given are the run's own.")
@click.option("--baseline", metavar="own|GRID", help="Map the change from this landscape, such as the run's own.")
@click.option("--candidates", type=int, metavar="N", help="SSF: the fewest for each step. Default: set by a trial.")
@click.option("--seed", type=int, default=0, show_default=True)
@shared.overwrite
@shared.cluster
def simulate(run: str, out: str, resolution: str | None, overwrite: bool, **options: Any) -> None:
    """Simulate new animals from an SSF or CTDS run: their paths, or a map of where they spend their time."""
    from dmove.results import simulating
    from dmove.runs.finished import FinishedRun
    from dmove.store.addresses import redacted

    finished = FinishedRun.open(run)
    passed_as_given = ("steps", "paths", "baseline", "date", "area", "start", "interval", "candidates", "seed")
    request = simulating.SimulationRequest(
        covariates=shared.as_landscape(options),
        hold=shared.as_held(options["hold"]),
        **{name: options[name] for name in passed_as_given},
    )
    simulating.simulate(finished, out, request, resolution, options["scheduler"], options["workers"], overwrite)
    tell(f"Wrote {redacted(out)}.")
    exit_if_unconverged(finished)


@click.command(cls=Command)
@click.argument("run")
@shared.output_format("table", "csv")
@click.option("--plot", metavar="FILE.png", help="Also draw the calibration curves.")
@click.option("--tracks-plot", metavar="FILE.png", help="SSF and CTDS: also draw simulated against real movement.")
@shared.overwrite
@shared.cluster
def validate(
    run: str,
    output_format: str,
    plot: str | None,
    tracks_plot: str | None,
    overwrite: bool,
    scheduler: str,
    workers: int | None,
) -> None:
    """Predict each animal from the others, and score that."""
    from contextlib import ExitStack

    from dmove.common.text import to_csv
    from dmove.results.score_text import validation_text
    from dmove.results.validation import scores as validation
    from dmove.runs.finished import FinishedRun
    from dmove.store import outputs

    finished = FinishedRun.open(run)
    if tracks_plot and not finished.habitat_model("Validation").simulates:
        raise click.BadParameter("only SSF and CTDS runs can simulate tracks.", param_hint="--tracks-plot")
    with ExitStack() as files:
        wanted = {"calibration": plot, "tracks": tracks_plot}
        paths = {kind: files.enter_context(outputs.writing(out, overwrite)) for kind, out in wanted.items() if out}
        scores = validation.validate(finished, scheduler, workers).scores
        for kind, path in paths.items():
            from dmove.results import plots

            plots.plot(finished, kind).savefig(path, format=path.suffix[1:] or "png", dpi=150)
    if output_format == "csv":
        click.echo(to_csv(scores), nl=False)
    else:
        click.echo(validation_text(finished, scores))
    exit_if_unconverged(finished)


@click.command(cls=Command)
@click.argument("runs", metavar="RUN...", nargs=-1, required=True)
@shared.output_format("table", "csv")
@shared.cluster
def compare(runs: tuple[str, ...], output_format: str, scheduler: str, workers: int | None) -> None:
    """Rank runs of the same data by how well each predicts an animal that was left out."""
    from dmove.api.comparing import open_runs
    from dmove.common.text import to_csv
    from dmove.results.score_text import comparison_text
    from dmove.results.validation import comparison

    finished = open_runs(runs)
    table = comparison.compare(finished, scheduler, workers)
    if output_format == "csv":
        click.echo(to_csv(table), nl=False)
    else:
        click.echo(comparison_text(table))
    for run in finished.values():
        exit_if_unconverged(run)
