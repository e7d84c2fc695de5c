"""Match the names that a user types, of terms, layers, traits and animals, with those of a run."""

from collections.abc import Collection, Iterable, Sequence

from dmove.common.errors import InputError, choices_hint
from dmove.runs.finished import FinishedRun

Names = str | Iterable[str] | None  # One name, several, or None for all.


def matching_name(typed: str, names: Collection[str]) -> str | None:
    """Return the name that was typed, or else one that differs from it only in its spaces, or else None."""
    if typed in names:
        return typed
    compact = _without_spaces(typed)
    if compact in names:
        return compact
    by_compact_form = {_without_spaces(name): name for name in names}
    return by_compact_form.get(compact)


def _without_spaces(name: str) -> str:
    return "".join(name.split())


def select_names(wanted: Names, names: Sequence[str], noun: str) -> list[str]:
    """Return the wanted names as the run spells them, or all of `names` if `wanted` is None.

    `noun` says what they are, such as "term", in the error for a name that the run lacks.
    """
    if wanted is None:
        return list(names)
    if isinstance(wanted, str | int):
        wanted = [wanted]
    # A dict keeps the order and finds one of thousands of animals at once.
    lookup = dict.fromkeys(names)
    selected = []
    for typed in map(str, wanted):
        name = matching_name(typed, lookup)
        if name is None:
            raise InputError(f"The run has no {noun} {typed!r}. {choices_hint(typed, names)}", code="unknown-name")
        selected.append(name)
    return selected


def select_units(run: FinishedRun, wanted: Names) -> list[str]:
    """Return the ids of the wanted units, or of all. An animal's name stands for all of its periods."""
    if wanted is None:
        return run.unit_ids
    names = list(dict.fromkeys([*run.animal_ids, *run.unit_ids]))
    units = []
    for name in select_names(wanted, names, "animal"):
        units += run.members.units_of(name) or [name]
    return units


def unit_noun(run: FinishedRun) -> str:
    """Return the word for what has a stage one in this run: "period" with `--split`, and otherwise "animal"."""
    return "period" if run.plan.periods else "animal"


def unit_parameter(run: FinishedRun) -> str:
    """Return the name of the parameter that holds the units' coefficients, in the posterior and the summary."""
    return "beta_period" if run.plan.periods else "beta"
