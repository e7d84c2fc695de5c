"""Commands that look at a run."""

import click

from dmove.common.notices import announce

from . import options as shared
from .reporting import Command, exit_if_unconverged, tell


@click.command(cls=Command)
@click.argument("run")
@shared.output_format("table", "csv", "json")
def summary(run: str, output_format: str) -> None:
    """Print estimates, intervals and convergence checks."""
    from dmove.common.text import to_csv
    from dmove.results import text
    from dmove.runs.finished import FinishedRun

    finished = FinishedRun.open(run)
    if output_format == "csv":
        click.echo(to_csv(finished.summary()), nl=False)
    elif output_format == "json":
        click.echo(text.summary_json(finished))
    else:
        click.echo(text.summary_text(finished))
    for notice in finished.warnings:
        announce(notice)
    exit_if_unconverged(finished)


@click.command(cls=Command)
@click.argument("run")
@shared.output_format("table", "json")
def status(run: str, output_format: str) -> None:
    """Show whether a run is alive, and each animal's state."""
    import json
    from collections import Counter

    from dmove.common.errors import printable
    from dmove.common.text import aligned
    from dmove.runs.status import read_status

    run_status = read_status(run)
    header = ("animal", "state", "cause")
    rows = [(animal, *state) for animal, state in run_status.animals.items()]
    if output_format == "json":
        animals = [dict(zip(header, row, strict=True)) for row in rows]
        click.echo(json.dumps({"state": run_status.state, "detail": run_status.detail, "animals": animals}, indent=1))
        return
    click.echo(printable(f"{run_status.state}: {run_status.detail}"))
    if rows:
        states = Counter(state for _, state, _ in rows)
        counts = ", ".join(f"{count} {state}" for state, count in states.items())
        click.echo(f"Animals: {counts}.\n")
        click.echo(aligned(header, rows, left=(0, 1, 2)))


@click.command(cls=Command)
@click.argument("run")
def cancel(run: str) -> None:
    """Stop a run. Its finished animals are kept."""
    from dmove.runs import status

    status.cancel(run)
    tell("Cancelled. Run the same command again to resume.")
