"""`dmove fit` and `dmove pool`."""

import shlex
from typing import TYPE_CHECKING, Any

import click

from . import options as shared
from .options import Options
from .reporting import Command, Group, exit_if_unconverged, tell

if TYPE_CHECKING:
    from dmove.api.result import Fit

study = shared.bundle(
    shared.rasters,
    click.option("--grid", metavar="GRID", help="A grid from `dmove ingest`, in place of --raster."),
    click.option("--formula", required=True, help="Such as 'elev + I(elev**2) + C(cover, base=41)'."),
)
common = shared.bundle(
    shared.tracks,
    shared.pooling,
    shared.run,
    click.option("--skip-failed", is_flag=True, help="Pool without the animals that cannot be fitted."),
)


@click.group(cls=Group)
def fit() -> None:
    """Fit a model to each animal, and pool them."""


@fit.command()
@study
@click.option(
    "--domain",
    metavar="mcp|bbox|raster|FILE",
    default="mcp",
    show_default=True,
    help="What is available to each animal.",
)
@click.option("--buffer", metavar="DISTANCE", default="0", help="Widen the domain, such as by 500 or 2km.")
@click.option(
    "--intercept",
    type=click.Choice(["conditioned", "pooled"]),
    default="conditioned",
    help="'pooled' is the paper's form.",
)
@common
def rsf(**options: Any) -> None:
    """Resource selection, for fixes far enough apart to be independent."""
    _show(fit_from_options("rsf", options), options)


@fit.command()
@study
@click.option("--interval", metavar="TIME", help="The time that a step takes. Default: the study's usual interval.")
@click.option("--tolerance", metavar="TIME", help="How far a step's time may be from that. Default: a tenth of it.")
@click.option("--controls", type=int, help="Control steps for each step. Default: enough to make their noise small.")
@common
def ssf(**options: Any) -> None:
    """Step selection, for GPS tracks with regular fixes.

    step, log_step and cos_turn are always in the model. Habitat is read at a step's end, or with start(elev) at its
    start. Columns of the tracks may be used in interactions, as in elev:night.
    """
    _show(fit_from_options("ssf", options), options)


@fit.command()
@study
@click.option(
    "--path",
    type=click.Choice(["spline", "linear"]),
    default="spline",
    show_default=True,
    help="'linear' joins the fixes exactly.",
)
@click.option("--imputations", type=int, help="Paths for each animal. Default: 20 to 100, as needed.")
@click.option("--max-gap", metavar="TIME", help="Cut tracks at longer gaps. Default: from the study's intervals.")
@common
def ctds(**options: Any) -> None:
    """Movement from cell to cell, for Argos and other irregular tracks.

    A term such as elev raises the rate of leaving a cell. grad(elev) is movement towards higher values, and
    persistence is going on in the same direction.
    """
    _show(fit_from_options("ctds", options), options)


def fit_from_options(kind: str, options: Options) -> "Fit":
    import dataclasses

    import dmove
    from dmove.api.study import fit_study
    from dmove.runs.plan import Pooling

    model_class = getattr(dmove, kind.upper())
    model = model_class(**{field.name: options[field.name] for field in dataclasses.fields(model_class)})
    covariates = shared.as_covariates(options)
    pooling, execution = shared.as_pooling(options, Pooling()), shared.as_execution(options)
    return fit_study(shared.as_tracks(options), covariates, model, pooling, options["animals"], execution)


def _show(result: "Fit", options: Options) -> None:
    from dmove.results.text import summary_text
    from dmove.store.storage import shown

    run = shlex.quote(shown(options["out"]))
    if options["detach"]:
        tell(f"Submitted. Follow it with: dmove status {run}")
        return
    click.echo(summary_text(result, brief=True))
    tell(f"For every animal and more: dmove summary {run}")
    exit_if_unconverged(result)


@click.command(cls=Command)
@click.argument("sources", metavar="RUN|[ID=]DRAWS...", nargs=-1, required=True)
@click.option(
    "--working-prior", metavar="[ID=]PRIOR|FILE", multiple=True, help="Of the draws' own fits, such as 'normal(0, 10)'."
)
@click.option(
    "--terms", metavar="[NEW=]NAME,...", help="The variables to pool. Default: beta if there is one, else all."
)
@click.option("--auxiliary", metavar="NAME,...", help="The variables to carry along. Default: the others.")
@shared.exclude
@shared.pooling
@shared.run
def pool(sources: tuple[str, ...], **options: Any) -> None:
    """Stage two alone: redo a run's, or pool draws from other samplers.

    For a RUN, options that are not given stay as they were.

    DRAWS are Stan CSV, coda-style CSV, ArviZ NetCDF or Zarr, .npy or .npz. A file is one animal, named after the file,
    unless it has an `animal` column. Files given the same ID are that animal's chains.
    """
    from dmove.api.pooling import pool_source, starting_options

    from .draws import as_source

    source = as_source(sources, options)
    pooling = shared.as_pooling(options, starting_options(source))
    _show(pool_source(source, pooling, options["animals"], options["exclude"], shared.as_execution(options)), options)
