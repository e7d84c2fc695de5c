"""A model's own part of `dmove fit`. These modules import only click, so that `--help` is quick."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import click


@dataclass(frozen=True)
class ModelCommand:
    name: str
    model: str  # The name of the public class. Its fields have the names of the options.
    help: str
    options: Sequence[Callable[[Any], Any]]  # Each is a `click.option`.
    takes_tracks: bool = True  # If not, it takes one file, which the model reads itself, and no rasters.


DEPENDENCE = click.option(
    "--dependence",
    type=click.Choice(["spatial", "none"]),
    help="'spatial', the default, widens intervals as far as the fixes cluster. 'none' takes them as independent.",
)
