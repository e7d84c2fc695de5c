"""What a variable does according to a model, and the words in which the report says so."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .terms import Conditions


class Words(NamedTuple):
    """Each triple is for a ratio clearly over 1, one clearly under 1, and one that is neither."""

    leads: tuple[str, str, str]  # With {who} and its verb's {s}, and {what} for what is compared, such as a class.
    verdicts: tuple[str, str, str]  # The same in a word or two, for a table.
    sentence: str  # With {ratio} for how much {one} differs from {other}.
    noun: str = "cell"  # What has the variable's value.


class Effect(NamedTuple):
    variable: str
    words: Words
    # From conditions, a reference and their shape: the change d in the terms, for which the ratio is exp(d'b).
    change: Callable[[Conditions, Conditions, tuple[int, ...]], np.ndarray]
    # It belongs to a move, whose ends differ little. So it has no curve over the variable's range.
    is_of_a_move: bool = False
    values: tuple[float, float] | None = None  # The reference and what is compared with it, if the model sets them.
