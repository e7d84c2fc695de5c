"""What a variable does according to a model, and the words in which the report says so."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .terms import Conditions


class Words(NamedTuple):
    """The words for an effect. Each triple is for a ratio clearly over 1, one clearly under 1, and one that is neither.

    Attributes:
        leads: The first sentence, with {who}, its verb's {s}, and {what} for what is compared, such as a class.
        verdicts: The same in a word or two, for a table.
        sentence: With {ratio} for how much {one} differs from {other}.
        noun: What has the variable's value.
    """

    leads: tuple[str, str, str]
    verdicts: tuple[str, str, str]
    sentence: str
    noun: str = "cell"


class Effect(NamedTuple):
    """One thing that a variable does, as a ratio between two of its values.

    Attributes:
        variable: Its name.
        words: How the report speaks of the ratio.
        change: From conditions, a reference and their shape, it gives the change d in the terms. The ratio is exp(d'b).
        is_of_a_move: Whether it belongs to a move, whose ends differ little. It then has no curve over the range.
        values: The reference and the value that is compared with it, if the model sets them.
    """

    variable: str
    words: Words
    change: Callable[[Conditions, Conditions, tuple[int, ...]], np.ndarray]
    is_of_a_move: bool = False
    values: tuple[float, float] | None = None
