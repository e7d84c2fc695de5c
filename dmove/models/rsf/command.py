"""The options of `dmove fit rsf`."""

import click

from dmove.models.command import DEPENDENCE, ModelCommand

COMMAND = ModelCommand(
    name="rsf",
    model="RSF",
    help="Resource selection: which habitat is used more than its share of each animal's domain.",
    options=[
        click.option(
            "--domain",
            metavar="mcp[:95]|kde[:95]|bbox|raster|FILE[:TRAIT]",
            default="mcp",
            show_default=True,
            help="What is available to each animal.",
        ),
        click.option("--buffer", metavar="DISTANCE", default="0", help="Widen the domain, such as by 500 or 2km."),
        click.option(
            "--intercept",
            type=click.Choice(["conditioned", "pooled"]),
            default="conditioned",
            help="'pooled' is the paper's form.",
        ),
        DEPENDENCE,
    ],
)
