"""The options that say how tracks are read."""

import inspect
from typing import TYPE_CHECKING

import click

from .options import Options, bundle, exclude

if TYPE_CHECKING:
    from dmove.tracks.tracks import Tracks

tracks = bundle(
    click.argument("tracks", nargs=-1, required=True),
    click.option(
        "--id-col", metavar="NAME", help="The column of animal ids, or SITE+ID for two. FILE is the file's name."
    ),
    click.option("--time-col", metavar="NAME", help="The column of times, or DATE+TIME for two."),
    click.option("--x-col", metavar="NAME", help="The column of longitudes or eastings."),
    click.option("--y-col", metavar="NAME", help="The column of latitudes or northings."),
    click.option("--class-col", metavar="NAME", help="The column of Argos classes, or none."),
    click.option(
        "--error-col", metavar="NAME", help="The column of SDs; X+Y; MAJOR+MINOR+ANGLE for ellipses; or none."
    ),
    click.option("--error-unit", metavar="m|km|deg", help="Of the SDs or ellipses. Default: as the header says, or m."),
    click.option(
        "--crs", metavar="CRS", help="Of the tracks, such as EPSG:32633. Default: lon/lat, or the first raster's."
    ),
    click.option("--time-format", metavar="FORMAT", help="Such as '%d/%m/%Y %H:%M'."),
    click.option("--timezone", metavar="ZONE", help="Of times that name none, such as Europe/Oslo. Default: UTC."),
    click.option(
        "--max-speed", metavar="SPEED", help="Drop the fewest fixes that leave no faster step, such as 10km/h."
    ),
    click.option("--thin", metavar="TIME", help="Keep fixes this far apart, such as 12h."),
    click.option("--from", "from_", metavar="[ID=]TIME", multiple=True, help="Drop earlier fixes. Repeatable."),
    click.option("--until", metavar="[ID=]TIME", multiple=True, help="Drop later fixes, as in A=2021-05-01."),
    click.option(
        "--where", metavar="CONDITION", multiple=True, help="Keep fixes such as \"season == 'winter'\". Repeatable."
    ),
    click.option("--seasons", metavar="NAME=MM-DD,...", help="Each one's first day: 'winter=12-01,summer=05-15'."),
    exclude,
)
deployments = click.option("--animals", metavar="FILE", help="A table with deploy-on-date and deploy-off-date.")


def as_tracks(options: Options) -> "Tracks":
    """Read the tracks. Each option has the name of an argument of `read_tracks`."""
    from dmove.tracks.reading import read_tracks

    names = list(inspect.signature(read_tracks).parameters)[1:]
    return read_tracks(list(options["tracks"]), **{name: options[name] for name in names})
