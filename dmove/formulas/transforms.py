"""formulaic's transforms that learn from the study's used rows, such as scale() and poly()."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dmove.common.errors import InputError

# Each with our defaults.
STATEFUL_TRANSFORMS: dict[str, dict[str, Any]] = {
    "scale": {},
    "center": {},
    "poly": {},
    "bs": {"extrapolation": "clip"},  # Available cells reach beyond the range of the fixes, which sets the knots.
    "cr": {"constraints": "center"},  # Uncentred, the columns would sum to a constant.
}
BASES = ("poly", "bs", "cr")  # Those that make several columns.


def apply_transform(
    name: str,
    values: np.ndarray,
    arguments: Sequence[Any],
    keywords: Mapping[str, Any],
    term: str,
    states: dict[str, Any],
) -> Any:
    """Return the transformed values, or for a basis a dict of its columns, numbered from 1.

    `term` is the text of the call. If `states` has nothing under it, the transform learns its state from these values
    and stores it there. A value that is not finite gives NaN.
    """
    from formulaic.transforms import TRANSFORMS  # It loads slowly, and most formulas do without it.

    state = _state_from_json(states.get(term, {}))
    options = {**STATEFUL_TRANSFORMS[name], **keywords}
    is_finite = np.isfinite(values).ravel()
    try:
        with np.errstate(all="ignore"):
            result = TRANSFORMS[name](values.ravel()[is_finite], *arguments, **options, _state=state)
    except (ValueError, TypeError, RuntimeError, ZeroDivisionError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"The term {term} cannot be computed ({error}). Check its arguments.", code="term-not-computable"
        ) from error
    states.setdefault(term, _state_to_json(state))

    def in_original_shape(column: Any) -> np.ndarray:
        filled = np.full(values.size, np.nan)
        filled[is_finite] = column
        return filled.reshape(values.shape)

    if name not in BASES:
        return in_original_shape(result)
    columns = np.asarray(result).T if name == "poly" else result.values()
    return {number: in_original_shape(column) for number, column in enumerate(columns, 1)}


def _state_to_json(state: Any) -> Any:
    if isinstance(state, dict):
        return {str(key): _state_to_json(value) for key, value in state.items()}
    return np.asarray(state).tolist()


def _state_from_json(stored: Any) -> Any:
    """Return a state as formulaic wants it, with matrices as arrays and with whole numbers as keys."""
    if not isinstance(stored, dict):
        return np.array(stored) if np.ndim(stored) == 2 else stored
    state = {}
    for key, value in stored.items():
        state[int(key) if key.isdigit() else key] = _state_from_json(value)
    return state
