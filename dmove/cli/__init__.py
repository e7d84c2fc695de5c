"""The `dmove` command. Each subcommand imports what it needs when it runs, so that `--help` is quick."""

import click

from dmove.common.version import __version__

from . import data, demo, fitting, results, runs
from .reporting import CommandGroup


@click.group(cls=CommandGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="dmove")
def main() -> None:
    """What a population selects and how it moves, from collar tracks and habitat rasters.

    Exit status: 0 done and trustworthy; 2 bad input; 3 written, but not converged; 1 anything else.
    """


for _command in (
    demo.demo,
    data.tracks,
    data.ingest,
    fitting.fit,
    data.paths,
    fitting.pool,
    runs.status,
    runs.cancel,
    runs.summary,
    results.report,
    results.predict,
    results.simulate,
    results.validate,
    results.compare,
):
    main.add_command(_command)
