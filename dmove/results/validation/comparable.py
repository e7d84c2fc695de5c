"""Whether runs predict the same data, so that their predictions can be compared."""

import functools
import itertools
from collections.abc import Mapping

from dmove.common.errors import InputError, listing, template_of
from dmove.common.notices import warn
from dmove.models.fitted.comparing import Aspect
from dmove.runs.finished import FinishedRun

Data = Mapping[str, Mapping[Aspect, object]]  # What one run predicts, by unit.


def check_comparable(runs: Mapping[str, FinishedRun]) -> None:
    """The runs are by name."""
    if len(runs) < 2:
        raise InputError("Give two different runs or more to compare.")
    data = {name: _data_of(name, run) for name, run in runs.items()}
    for first, other in itertools.combinations(runs, 2):
        if difference := _difference(runs[first], runs[other]) or _other_data(data[first], data[other]):
            raise InputError(f"{first} and {other} cannot be compared, since they differ in {difference}")
    inputs = [run.plan.inputs for run in runs.values()]
    if inputs[0].cells is None and len({tuple(file.sha256 for file in each.tracks) for each in inputs}) > 1:
        warn(
            "The runs come from different files. Only their numbers of rows, and the columns that their formulas "
            "share, could be checked. Make sure that they have the same used and available rows."
        )


def _data_of(name: str, run: FinishedRun) -> Data:
    found = {}
    try:
        for unit in run.unit_ids:
            found[unit] = run.model.predicted(unit, functools.partial(run.animal_arrays, unit), run.plan.inputs.cells)
            run.model.log_constant(unit)  # This fails if the run lacks it.
    except InputError as error:
        raise InputError(f"{name} cannot be compared. {template_of(error)}") from error
    return found


def _difference(first: FinishedRun, other: FinishedRun) -> str | None:
    """With its remedy."""
    if first.plan.reader is not other.plan.reader:
        return f"their model ({first.model.kind} and {other.model.kind}), and so predict different things."
    if (first.verdict.widening is None) != (other.verdict.widening is None):
        return "--dependence. Fit both with the same."
    if odd := set(first.animal_ids) ^ set(other.animal_ids):
        return f"their animals: {listing(sorted(odd))}. Leave those out with `dmove pool RUN --exclude ID`."
    if odd := set(first.unit_ids) ^ set(other.unit_ids):
        if first.plan.pooling.split != other.plan.pooling.split:
            return "--split, and so in what was available. Fit both with the same, and compare them by --by."
        return f"their periods: {listing(sorted(odd))}. Leave those out with `dmove pool RUN --exclude ID`."
    return None


def _other_data(first: Data, other: Data) -> str | None:
    for unit, ours in first.items():
        for aspect in (each for each in ours if ours[each] != other[unit].get(each, ours[each])):
            return f"{aspect.name}, as for {unit}. {aspect.remedy}"
    return None
