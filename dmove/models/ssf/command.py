"""The options of `dmove fit ssf`."""

import click

from dmove.models.command import DEPENDENCE, ModelCommand

COMMAND = ModelCommand(
    name="ssf",
    model="SSF",
    help="""Step selection, for GPS tracks with regular fixes.

    step, log_step and cos_turn are always in the model. Habitat is read at a step's end, or with start(elev) at its
    start. The clock and the tracks' columns may be used in interactions, as in elev:tod. along(elev) is the
    mean along the step, and crosses(fences) says whether it meets a feature of --distance fences=FILE.
    """,
    options=[
        click.option(
            "--interval",
            metavar="TIME[,TIME...]",
            help="The time that a step takes, or several. Default: what serves most animals.",
        ),
        click.option(
            "--tolerance", metavar="TIME", help="How far a step's time may be from that. Default: a tenth of it."
        ),
        click.option(
            "--controls", type=int, help="Control steps for each step. Default: enough to make their noise small."
        ),
        DEPENDENCE,
    ],
)
