"""Commands that make something of a finished run."""

from typing import Any

import click

from dmove.common.errors import InputError

from . import options as shared
from .reporting import Command, exit_if_unconverged, tell

READING = {
    "boyce": "1 if the other animals rank this one's habitat perfectly, about 0 if no better than chance.",
    "rank_correlation": "1 if the other animals tell perfectly where this one moves fastest, about 0 if not at all.",
    "calibration": "the share of observed values inside the predicted 95% bands; a right model has about 0.95.",
}


@click.command(cls=Command)
@click.argument("run")
@click.option("--out", metavar="FILE.html", required=True)
@click.option(
    "--locations/--no-locations", default=True, help="Leave out maps and paths, for a report that can be shared."
)
@shared.overwrite
def report(run: str, out: str, locations: bool, overwrite: bool) -> None:
    """Write findings, plots, tables and methods as one HTML file."""
    from dmove.api.result import open as open_run
    from dmove.store.storage import shown

    fit = open_run(run)
    fit.report(out, locations=locations, overwrite=overwrite)
    tell(f"Wrote {shown(out)}.")
    exit_if_unconverged(fit)


@click.command(cls=Command)
@click.argument("run")
@click.option("--out", metavar="MAP.tif|MAP.zarr", required=True)
@click.option(
    "--of",
    type=click.Choice(["average-animal", "all-animals"]),
    default="average-animal",
    show_default=True,
    help="The population mean's map, or the mean of the animals' maps.",
)
@click.option(
    "--hold", metavar="NAME=VALUE", multiple=True, help="Set a track's column that the formula uses, as in tod=night."
)
@shared.rasters
@click.option("--grid", metavar="GRID", help="Another landscape, as is --raster. Default: the run's own.")
@shared.overwrite
@shared.cluster
def predict(run: str, out: str, of: str, hold: tuple[str, ...], overwrite: bool, **options: Any) -> None:
    """Map relative selection, or for CTDS residence time, with its uncertainty."""
    from dmove.api.result import open as open_run
    from dmove.results import prediction
    from dmove.store.storage import shown

    if not all("=" in each for each in hold):
        raise InputError("Write --hold as NAME=VALUE.")
    fit, held = open_run(run), dict(each.split("=", 1) for each in hold)
    is_new = any(options[name] for name in ("raster", "distance", "grid", "cell_size", "grid_crs"))
    covariates = shared.as_covariates(options) if is_new else None
    prediction.predict(fit, out, covariates, of, held, options["scheduler"], options["workers"], overwrite)
    tell(f"Wrote {shown(out)}; a GIS will show it.")
    exit_if_unconverged(fit)


@click.command(cls=Command)
@click.argument("run")
@shared.output_format("table", "csv")
@click.option("--plot", metavar="FILE.png", help="Also draw the calibration curves.")
@shared.overwrite
@shared.cluster
def validate(
    run: str, output_format: str, plot: str | None, overwrite: bool, scheduler: str, workers: int | None
) -> None:
    """Predict each animal from the others, and score that."""
    from contextlib import nullcontext

    from dmove.api.result import open as open_run
    from dmove.results import text
    from dmove.store import outputs

    fit = open_run(run)
    with outputs.writing(plot, overwrite) if plot else nullcontext() as path:
        scores = fit._validation(scheduler, workers).scores
        if path is not None:
            fit.plot("calibration").savefig(path, format=path.suffix[1:] or "png", dpi=150)
    if output_format == "csv":
        click.echo(text.to_csv(scores), nl=False)
    else:
        click.echo(text.frame_text(scores))
        means = ", ".join(f"{name} {scores[name].mean():.2f}" for name in READING if name in scores)
        click.echo(
            "\n".join(
                [
                    f"\nMean over animals: {means}.",
                    *(f"{name}: {line}" for name, line in READING.items() if name in scores),
                ]
            )
        )
    exit_if_unconverged(fit)
