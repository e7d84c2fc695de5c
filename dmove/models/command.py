"""A model's own part of `dmove fit`. These modules import only click, so that `--help` is quick."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import click


@dataclass(frozen=True)
class ModelCommand:
    """One subcommand of `dmove fit`.

    Attributes:
        name: The subcommand's name.
        model: The name of the model's public class, whose fields have the names of the options.
        help: The text of `--help`.
        options: A `click.option` for each of the model's options.
        takes_tracks: If false, the command takes one file, which the model reads itself, and no rasters.
    """

    name: str
    model: str
    help: str
    options: Sequence[Callable[[Any], Any]]
    takes_tracks: bool = True


DEPENDENCE = click.option(
    "--dependence",
    type=click.Choice(["spatial", "none"]),
    help="'spatial', the default, widens intervals as far as the fixes cluster. 'none' takes them as independent.",
)
