"""`dmove fit` and `dmove pool`."""

from typing import TYPE_CHECKING, Any

import click

from dmove.common.errors import as_argument
from dmove.models.command import ModelCommand
from dmove.models.ctds import command as ctds
from dmove.models.rsf import command as rsf
from dmove.models.ssf import command as ssf
from dmove.models.table import command as table

from . import options as shared
from . import track_options
from .options import Options
from .reporting import Command, CommandGroup, exit_if_unconverged, tell

if TYPE_CHECKING:
    from dmove.runs.finished import FinishedRun

MODELS = {command.name: command for command in (rsf.COMMAND, ssf.COMMAND, ctds.COMMAND, table.COMMAND)}

study = shared.bundle(
    shared.rasters,
    click.option("--grid", metavar="GRID", help="A grid from `dmove ingest`, in place of --raster."),
    click.option("--formula", required=True, help="Such as 'elev + I(elev**2) + C(cover, base=41)'."),
)
one_file = shared.bundle(click.argument("file"), shared.exclude)
common = shared.bundle(
    shared.pooling,
    shared.run,
    click.option("--skip-failed", is_flag=True, help="Pool without the animals that cannot be fitted."),
)


@click.group(cls=CommandGroup)
def fit() -> None:
    """Fit a model to each animal, and pool them."""


def _add_command(model: ModelCommand) -> None:
    """Add `dmove fit MODEL`, with the model's options among those that all models share."""
    model_options = [study, *model.options, track_options.tracks] if model.takes_tracks else [*model.options, one_file]

    @fit.command(model.name, help=model.help)
    @shared.bundle(*model_options, common)
    def command(**options: Any) -> None:
        _show(fit_from_options(model.name, options), options)


for _model in MODELS.values():
    _add_command(_model)


def fit_from_options(name: str, options: Options) -> "FinishedRun | None":
    """Fit the model of this name as the options say. A detached run has no result yet, and gives None."""
    import dataclasses

    import dmove
    from dmove.api.study import fit_study
    from dmove.runs.plan import Pooling

    model_class = getattr(dmove, MODELS[name].model)
    model = model_class(**{field.name: options[field.name] for field in dataclasses.fields(model_class)})
    takes_tracks = MODELS[name].takes_tracks
    covariates = shared.as_covariates(options) if takes_tracks else None
    pooling = shared.as_pooling(options, Pooling())
    execution = shared.as_execution(options)
    data = track_options.as_tracks(options) if takes_tracks else options["file"]
    return fit_study(data, covariates, model, pooling, options["animals"], execution)


def _show(result: "FinishedRun | None", options: Options) -> None:
    from dmove.results.text import summary_text
    from dmove.store.addresses import redacted

    run = as_argument(redacted(options["out"]))
    if result is None:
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
    execution = shared.as_execution(options)
    result = pool_source(source, pooling, options["animals"], options["exclude"], execution)
    _show(result, options)
