"""Options that several commands share, and the objects that they stand for."""

import csv
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dmove.common.errors import InputError, listing

if TYPE_CHECKING:
    from dmove.landscape.building.ingest import Rasters
    from dmove.runs.attempt import Execution
    from dmove.runs.plan import Pooling

Options = dict[str, Any]


def bundle(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def output_format(*choices: str) -> Callable[[Any], Any]:
    return click.option("--format", "output_format", type=click.Choice(choices), default=choices[0], show_default=True)


exclude = click.option("--exclude", metavar="ID", multiple=True, help="Leave out an animal. Repeatable.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace a different, finished result at --out.")


rasters = bundle(
    click.option(
        "--raster",
        metavar="[NAME=]PATH",
        multiple=True,
        help="Repeatable; A,B,C=PATH names bands. Files with one name, or a pattern like 'dem_*.tif', are tiles. "
        "With dates in their names, they are a layer that changes. FILE:COLUMN takes classes from polygons.",
    ),
    click.option(
        "--distance",
        metavar="NAME=SOURCE[:WHICH]",
        multiple=True,
        help="Metres to a vector file's features, as in main=roads.gpkg:type=primary,trunk; or to classes of a raster "
        "or layer, as in forest=cover:41,42.",
    ),
    click.option(
        "--legend",
        metavar="NAME=FILE[:COLUMN]",
        multiple=True,
        help="A table of a layer's values and their names. Values with one name are one class.",
    ),
    click.option(
        "--match",
        metavar="[NAME=]nearest|period[:LIMIT]",
        multiple=True,
        help="Which of a layer's dates a fix takes: the nearest, or the latest that is not after it.",
    ),
    click.option("--cell-size", metavar="DISTANCE", help="Resample to cells of this size."),
    click.option("--grid-crs", metavar="CRS", help="Resample to this CRS."),
    click.option(
        "--nodata", metavar="[NAME=]VALUES", multiple=True, help="Values that mean no data, as in canopy=255."
    ),
    click.option(
        "--raster-crs",
        metavar="[NAME=]CRS",
        multiple=True,
        help="The true CRS of a layer's file. Without a name, of all files that state none.",
    ),
)
RASTER_OPTIONS = ("raster", "distance", "legend", "cell_size", "grid_crs", "nodata", "raster_crs")

pooling = bundle(
    click.option("--prior", type=click.Choice(["default", "paper"]), help="Half-t SDs, or the paper's Wishart."),
    click.option("--covariance", type=click.Choice(["full", "diagonal"]), help="Between terms. Default: full."),
    click.option(
        "--standardize/--no-standardize",
        default=None,
        help="Put the prior on standardised terms (default), or as typed.",
    ),
    click.option(
        "--by",
        metavar="FORMULA",
        help="Predictors of the coefficients, such as 'sex + age', 'season' or 'available(forest)'.",
    ),
    click.option("--split", metavar="NAME[+NAME]", help="Fit each animal's periods apart, as by 'year + season'."),
    click.option("--nest", metavar="TRAIT", help="Animals are in groups by this trait, such as herd."),
    click.option("--fixed", metavar="TERM", multiple=True, help="One coefficient for all animals. Repeatable."),
    click.option("--animals", metavar="FILE", help="A table of the animals' traits, if they are not in the tracks."),
    click.option("--seed", type=int, help="Default: 0."),
    click.option("--draws", type=int, help="Kept per chain. Default: 1000."),
    click.option("--chains", type=int, help="Default: 4."),
    click.option(
        "--stage-two", type=click.Choice(["auto", "resample", "joint"]), help="'resample' forces the paper's route."
    ),
    click.option("--max-sweeps", type=int, help="Stage two's budget per chain. Default: 250000."),
)

cluster = bundle(
    click.option("--scheduler", metavar="threads|processes|ADDRESS", default="threads", show_default=True),
    click.option("--workers", type=int, help="Of the embedded cluster. Default: one per core."),
)

run = bundle(
    click.option("--out", metavar="RUN", required=True, help="Where to store the run: a path or URL."),
    overwrite,
    cluster,
    click.option("--detach", is_flag=True, help="Submit to the cluster and exit."),
)


def split_name(text: str) -> tuple[str | None, str]:
    """NAME=PATH or PATH. An equals sign may also be part of a path or URL."""
    name, equals, path = text.partition("=")
    is_path = not equals or "/" in name or "\\" in name or Path(text).exists()
    return (None, text) if is_path else (name, path)


def as_rasters(options: Options) -> "Rasters":
    from dmove.landscape.building.ingest import Rasters
    from dmove.landscape.sources.declared import Declared

    nodata: dict[str, list[str]] = {}
    for name, _, values in (each.rpartition("=") for each in options["nodata"]):
        nodata.setdefault(name, []).extend(values.split(","))
    # A CRS written for PROJ has equals signs of its own.
    matches = (re.fullmatch(r"(?s)(?:([^=+\[]+)=)?(.*)", each) for each in options["raster_crs"])
    legends = {name or "": source for name, source in map(split_name, options["legend"])}
    declared = Declared.of(nodata, {match[1] or "": match[2] for match in matches if match}, legends, as_match(options))
    return Rasters(_raster_sources(options), options["cell_size"], options["grid_crs"], declared)


def as_match(options: Options) -> dict[str, str]:
    return {name: rule for name, _, rule in (each.rpartition("=") for each in options["match"])}


def _raster_sources(options: Options) -> list[Any]:
    named: list[tuple[str | None, Any]] = list(map(split_name, options["raster"]))
    for text in options["distance"]:
        name, source = split_name(text)
        # In roads.gpkg:type=primary, what comes before the equals sign is no name.
        named.append((None, _distance(text)) if ":" in (name or "") else (name, _distance(source)))
    return [source if name is None else {name: source} for name, source in named]


def _distance(text: str) -> Any:
    from dmove.landscape.sources.distances import Distance
    from dmove.store.inputs import split_suffix

    source, which = split_suffix(text)
    if which is None:
        return Distance(source)
    *column, listed = re.split("==?", which, maxsplit=1)
    values = [each.strip(" '\"") for each in next(csv.reader([listed], skipinitialspace=True), [""])]
    if column:
        return Distance(source, where={column[0].strip(): values})
    return Distance(source, classes=[float(each) if re.fullmatch(r"-?\d+(\.\d+)?", each) else each for each in values])


def as_covariates(options: Options) -> Any:
    from dmove.landscape.reading.grid import Grid
    from dmove.landscape.sources.declared import Declared

    if not (options["raster"] or options["distance"] or options["grid"]) or (options["raster"] and options["grid"]):
        raise InputError("Give either --raster or --grid. With vectors alone, give --distance.")
    if not options["grid"]:
        return as_rasters(options)
    if given := [f"--{name.replace('_', '-')}" for name in RASTER_OPTIONS if options[name]]:
        raise InputError(f"A grid is used as it is. Give {listing(given)} to `dmove ingest`, or use --raster.")
    return Grid(options["grid"]).matched(Declared.of(match=as_match(options)).match)


def as_landscape(options: Options) -> Any:
    """None for the run's own."""
    return as_covariates(options) if any(options[name] for name in ("grid", "match", *RASTER_OPTIONS)) else None


def as_held(hold: tuple[str, ...]) -> dict[str, str]:
    if not all("=" in each for each in hold):
        raise InputError("Write --hold as NAME=VALUE.")
    return dict(each.rsplit("=", 1) for each in hold)


def as_pooling(options: Options, base: "Pooling") -> "Pooling":
    """`base`, changed by the options that were given."""
    from dmove.api.running import as_prior, changed

    prior = base.prior if options["prior"] is None else as_prior(options["prior"])
    prior = changed(prior, covariance=base.prior.covariance, standardize=base.prior.standardize)
    prior = changed(prior, covariance=options["covariance"], standardize=options["standardize"])
    sizes = {name: options[name] for name in ("chains", "draws", "max_sweeps")}
    sampling = changed(base.sampling, route=options["stage_two"], **sizes)
    plain = {name: options[name] for name in ("by", "seed", "split", "nest")}
    return changed(base, prior=prior, sampling=sampling, fixed=options["fixed"] or None, **plain)


def as_execution(options: Options) -> "Execution":
    from dmove.runs.attempt import Execution

    if not options["out"]:
        raise click.BadParameter("it is empty.", param_hint="--out")
    flags = options["overwrite"], options.get("skip_failed", False), options["detach"]
    return Execution(options["out"], options["scheduler"], options["workers"], *flags)
