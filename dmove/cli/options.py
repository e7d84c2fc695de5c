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
    """Return one decorator that adds several options, in the order in which --help is to list them."""

    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def output_format(*choices: str) -> Callable[[Any], Any]:
    """Return the option --format, whose default is the first of the choices."""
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
    """Return the name and the path of NAME=PATH, or None and the path of a bare PATH."""
    name, equals, path = text.partition("=")
    # An equals sign may also be part of a path or URL.
    is_path = not equals or "/" in name or "\\" in name or Path(text).exists()
    return (None, text) if is_path else (name, path)


def as_rasters(options: Options) -> "Rasters":
    """Return the rasters that the options name, with all that they declare of them. The name "" stands for all."""
    from dmove.landscape.building.ingest import Rasters
    from dmove.landscape.sources.declared import Declarations

    nodata: dict[str, list[str]] = {}
    for text in options["nodata"]:
        name, _, values = text.rpartition("=")
        nodata.setdefault(name, []).extend(values.split(","))

    crs_by_layer = {}
    for text in options["raster_crs"]:
        # A CRS written for PROJ has equals signs of its own.
        named = re.fullmatch(r"(?s)([^=+\[]+)=(.*)", text)
        name, crs = named.groups() if named else ("", text)
        crs_by_layer[name] = crs

    legends = {name or "": source for name, source in map(split_name, options["legend"])}
    declared = Declarations.of(nodata, crs_by_layer, legends, _match_rules(options))
    return Rasters(_raster_sources(options), options["cell_size"], options["grid_crs"], declared)


def _match_rules(options: Options) -> dict[str, str]:
    rules = {}
    for text in options["match"]:
        name, _, rule = text.rpartition("=")
        rules[name] = rule
    return rules


def _raster_sources(options: Options) -> list[Any]:
    """Return the values of --raster and --distance in the form that `dmove.ingest` takes."""
    sources: list[tuple[str | None, Any]] = [split_name(text) for text in options["raster"]]
    for text in options["distance"]:
        name, source = split_name(text)
        if name and ":" in name:
            # In roads.gpkg:type=primary, what comes before the equals sign is no name.
            sources.append((None, _distance(text)))
        else:
            sources.append((name, _distance(source)))
    return [source if name is None else {name: source} for name, source in sources]


def _distance(text: str) -> Any:
    """Return the `Distance` for SOURCE, SOURCE:CLASSES or SOURCE:COLUMN=VALUES."""
    from dmove.landscape.sources.given import Distance
    from dmove.store.inputs import split_suffix

    source, selection = split_suffix(text)
    if selection is None:
        return Distance(source)
    *column, listed = re.split("==?", selection, maxsplit=1)
    fields = next(csv.reader([listed], skipinitialspace=True), [""])
    values = [field.strip(" '\"") for field in fields]
    if column:
        return Distance(source, where={column[0].strip(): values})
    classes = [float(value) if re.fullmatch(r"-?\d+(\.\d+)?", value) else value for value in values]
    return Distance(source, classes=classes)


def as_covariates(options: Options) -> Any:
    """Return the rasters or the grid that the options name."""
    from dmove.landscape.reading.grid import Grid
    from dmove.landscape.sources.declared import Declarations

    has_none = not (options["raster"] or options["distance"] or options["grid"])
    has_both = options["raster"] and options["grid"]
    if has_none or has_both:
        raise InputError("Give either --raster or --grid. With vectors alone, give --distance.", code="raster-or-grid")
    if not options["grid"]:
        return as_rasters(options)
    raster_flags = [f"--{name.replace('_', '-')}" for name in RASTER_OPTIONS if options[name]]
    if raster_flags:
        raise InputError(
            f"A grid is used as it is. Give {listing(raster_flags)} to `dmove ingest`, or use --raster.",
            code="grid-with-options",
        )
    declared = Declarations.of(match=_match_rules(options))
    return Grid(options["grid"]).matched(declared.match)


def as_landscape(options: Options) -> Any:
    """Return the landscape for a map or a simulation, or None for the run's own."""
    is_given = any(options[name] for name in ("grid", "match", *RASTER_OPTIONS))
    return as_covariates(options) if is_given else None


def as_held(hold: tuple[str, ...]) -> dict[str, str]:
    """Return the values of --hold by the names of their variables."""
    if not all("=" in text for text in hold):
        raise InputError("Write --hold as NAME=VALUE.", code="bad-hold")
    return dict(text.rsplit("=", 1) for text in hold)


def as_pooling(options: Options, base: "Pooling") -> "Pooling":
    """Return the options of stage two: those of `base`, changed by any that were given."""
    from dmove.api.running import as_prior, with_changes

    prior = base.prior if options["prior"] is None else as_prior(options["prior"])
    prior = with_changes(prior, covariance=base.prior.covariance, standardize=base.prior.standardize)
    prior = with_changes(prior, covariance=options["covariance"], standardize=options["standardize"])
    sampling = with_changes(
        base.sampling,
        route=options["stage_two"],
        chains=options["chains"],
        draws=options["draws"],
        max_sweeps=options["max_sweeps"],
    )
    return with_changes(
        base,
        prior=prior,
        sampling=sampling,
        fixed=options["fixed"] or None,
        by=options["by"],
        seed=options["seed"],
        split=options["split"],
        nest=options["nest"],
    )


def as_execution(options: Options) -> "Execution":
    """Return where the run is stored and where it is computed."""
    from dmove.runs.attempt import Execution

    if not options["out"]:
        raise click.BadParameter("it is empty.", param_hint="--out")
    return Execution(
        options["out"],
        options["scheduler"],
        options["workers"],
        options["overwrite"],
        options.get("skip_failed", False),
        options["detach"],
    )
