"""`dmove simulate`."""

from typing import Any

import click

from . import options as shared
from .reporting import Command, exit_if_unconverged, tell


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
    from dmove.store.addresses import shown

    finished = FinishedRun.open(run)
    plain = ("steps", "paths", "baseline", "date", "area", "start", "interval", "candidates", "seed")
    asked = simulating.Request(
        covariates=shared.as_landscape(options), hold=shared.as_held(options["hold"]), **{n: options[n] for n in plain}
    )
    simulating.simulate(finished, out, asked, resolution, options["scheduler"], options["workers"], overwrite)
    tell(f"Wrote {shown(out)}.")
    exit_if_unconverged(finished)
