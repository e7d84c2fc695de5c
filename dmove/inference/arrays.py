"""Array types, and the few operations that several samplers share."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


def batch_length(values: int) -> int:
    """How many sweeps' random numbers to draw at once, if one sweep needs this many `values`.

    Calling the generator costs as much as drawing 500 values, so small draws are batched.
    """
    return max(1, (1 << 16) // values)


def exp_in_place(logs: Floats, floor: float = -600.0) -> Floats:
    """Overwrite each row with exp(row - its maximum), and return the maxima.

    Differences are raised to `floor`, because arithmetic on numbers that underflow is many times slower.
    """
    peak = logs.max(axis=-1, keepdims=True)
    logs -= peak
    np.exp(np.maximum(logs, floor, out=logs), out=logs)
    return peak[..., 0]


def softmax(logs: Floats) -> Floats:
    """exp(logs), with each row scaled to sum to one."""
    weights = np.array(logs, dtype=float)
    exp_in_place(weights)
    return weights / weights.sum(axis=-1, keepdims=True)


def log_sum_exp(logs: Floats) -> float:
    peak = logs.max()
    return float(peak + np.log(np.exp(logs - peak).sum()))


def effective_number(weights: Floats) -> float:
    """Kish's effective size, (sum w)^2 / sum w^2."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def expand_counts(counts: Ints) -> tuple[Ints, Ints]:
    """Return the group of each item and its rank in that group, for groups with these numbers of items.

    The counts [2, 0, 1] give the groups [0, 0, 2] and the ranks [0, 1, 0].
    """
    group = np.repeat(np.arange(len(counts)), counts)
    first_item = np.cumsum(counts) - counts
    rank = np.arange(len(group)) - first_item[group]
    return group, rank


def group_columns(values: np.ndarray) -> tuple[Ints, Ints]:
    """An order that puts equal columns side by side, and where each run of them starts."""
    if len(values) == 0:
        return np.arange(values.shape[1]), np.zeros(1, dtype=np.int64)
    order = np.lexsort(values)
    ordered = values[:, order]
    changes = (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)
    return order, np.flatnonzero(np.concatenate([[True], changes]))
