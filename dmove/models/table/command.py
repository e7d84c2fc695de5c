"""The options of `dmove fit table`."""

import click

from dmove.models.command import ModelCommand

COMMAND = ModelCommand(
    name="table",
    model="Table",
    help="Selection from a table of used and available rows, such as amt makes.\n\n"
    "A table has no coordinates, so there is no correction for dependent fixes, and no map.",
    options=[
        click.option("--formula", required=True, help="Of the table's columns, such as 'elev + forest + log(sl_)'."),
        click.option("--used-col", metavar="COL", help="1 or TRUE if used, 0 or FALSE if available. Default: case_."),
        click.option(
            "--stratum-col",
            metavar="COL[+COL]",
            help="Ties each used row to its own available ones. Default: step_id_, if there is one; '' for none.",
        ),
        click.option("--id-col", metavar="COL[+COL]", help="The animal."),
    ],
    takes_tracks=False,
)
