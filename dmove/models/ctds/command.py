"""The options of `dmove fit ctds`. Every command loads this module, so it imports nothing heavier than click."""

import click

from dmove.models.command import ModelCommand

COMMAND = ModelCommand(
    "ctds",
    "CTDS",
    """Movement from cell to cell, for Argos and other irregular tracks.

    A term such as elev raises the rate of leaving a cell. grad(elev) is movement towards higher values, and
    persistence is going on in the same direction.
    """,
    [
        click.option(
            "--path",
            type=click.Choice(["hidden", "spline", "linear"]),
            help="'hidden' (the default) sums over all paths, and is right under location error. 'spline' imputes "
            "paths, as in the paper. 'linear' joins the fixes exactly.",
        ),
        click.option(
            "--imputations",
            type=int,
            help="Paths for each animal. Implies --path spline, which takes 20 to 100.",
        ),
        click.option(
            "--max-gap",
            metavar="TIME",
            help="Cut tracks at longer gaps. Default: from the study's intervals.",
        ),
    ],
)
