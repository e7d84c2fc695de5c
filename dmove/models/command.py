"""A model's own part of `dmove fit`. These modules import only click, so that `--help` is quick."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ModelCommand:
    name: str
    model: str  # The name of the public class. Its fields have the names of the options.
    help: str
    options: Sequence[Callable[[Any], Any]]  # Each is a `click.option`.
