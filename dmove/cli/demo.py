"""`dmove demo`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from dmove.common.errors import InputError, as_argument

from .reporting import Command, exit_if_unconverged, tell

if TYPE_CHECKING:
    from dmove.demo.studies import DemoStudy


@click.command(cls=Command)
@click.option("--out", metavar="DIR", help="Default: dmove-demo, or dmove-demo-MODEL.", type=click.Path(path_type=Path))
@click.option(
    "--model",
    type=click.Choice(["rsf", "ssf", "ctds"]),
    default="rsf",
    show_default=True,
    help="'ssf' is the tutorial's study, with land cover, terrain, a road, seasons, and day and night.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="Of the simulation.")
def demo(out: Path | None, model: str, seed: int) -> None:
    """Simulate a study, fit it, and compare with the truth."""
    from dmove.common.text import aligned, rounded
    from dmove.demo import deer, studies

    from . import fitting

    simulators = {"rsf": studies.selection_study, "ssf": deer.deer_study, "ctds": studies.movement_study}
    study = simulators[model](seed)
    default_folder = "dmove-demo" if model == "rsf" else f"dmove-demo-{model}"
    out = out.expanduser() if out else Path(default_folder)
    _refuse_to_replace_users_files(out, study)
    study.write(out)
    tell(study.description)
    arguments = study.arguments(out)
    options = fitting.fit.commands[model].make_context(model, list(arguments)).params
    fit = fitting.fit_from_options(model, options)

    assert fit is not None  # It is not detached.
    truth = {"mu": study.mu, "sigma": study.sigma}
    rows = []
    for row in fit.summary().query("parameter in @truth").to_dict("records"):
        mean, low, high = (rounded(row[name], row["sd"]) for name in ("mean", "q2.5", "q97.5"))
        meaning = "population mean (mu)" if row["parameter"] == "mu" else "between-animal SD (sigma)"
        true_value = truth[row["parameter"]][row["term"]]
        rows.append((meaning, row["term"], f"{true_value:g}", mean, f"{low} to {high}"))
    click.echo(aligned(("", "term", "truth", "estimate", "95% interval"), rows, left=(0, 1)))
    command = " ".join(map(as_argument, ["dmove", "fit", model, *arguments]))
    click.echo(f"\nThe same fit as a command, to adapt to your own files:\n  {command}")
    click.echo(f"Every estimate:\n  dmove summary {as_argument(arguments[-1])}")
    exit_if_unconverged(fit)


def _refuse_to_replace_users_files(folder: Path, study: "DemoStudy") -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Choose another --out.", code="output-not-ours")
    taken = study.foreign_files(folder)
    if taken:
        raise InputError(
            f"{taken[0]} exists and is not this demo's, so it was left alone. Choose another --out.",
            code="output-not-ours",
        )
