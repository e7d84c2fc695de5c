"""Whether runs predict the same data, so that their predictions can be compared."""

import functools
import itertools
from collections.abc import Mapping

from dmove.common.errors import InputError, listing, template_of
from dmove.common.notices import warn
from dmove.models.fitted.comparing import Aspect
from dmove.runs.finished import FinishedRun

PredictedData = Mapping[str, Mapping[Aspect, object]]  # What identifies the data that one run predicts, by unit.
EXCLUDE_THEM = "Leave those out, by giving `--exclude ID` to `dmove pool`."


def check_comparable(runs: Mapping[str, FinishedRun]) -> None:
    """Refuse runs, given by name, that do not all predict the same data."""
    if len(runs) < 2:
        raise InputError("Give two different runs or more to compare.", code="too-few-runs")
    data = {name: _predicted_data(name, run) for name, run in runs.items()}
    for first, second in itertools.combinations(runs, 2):
        difference = _difference_in_study(runs[first], runs[second]) or _difference_in_data(data[first], data[second])
        if difference:
            raise InputError(
                f"{first} and {second} cannot be compared, since they differ in {difference}", code="runs-differ"
            )

    inputs = [run.plan.inputs for run in runs.values()]
    are_of_tables = inputs[0].cells is None
    checksums = set()
    for run_inputs in inputs:
        checksums.add(tuple(file.sha256 for file in run_inputs.tracks))
    if are_of_tables and len(checksums) > 1:
        warn(
            "The runs come from different files. Only their numbers of rows, and the columns that their formulas "
            "share, could be checked. Make sure that they have the same used and available rows.",
            code="runs-from-different-files",
        )


def _predicted_data(name: str, run: FinishedRun) -> PredictedData:
    data = {}
    try:
        for unit in run.unit_ids:
            read_arrays = functools.partial(run.animal_arrays, unit)
            data[unit] = run.model.predicted(unit, read_arrays, run.plan.inputs.cells)
            run.model.log_constant(unit)  # This fails if the run lacks it.
    except InputError as error:
        raise InputError(f"{name} cannot be compared. {template_of(error)}", code="run-not-comparable") from error
    return data


def _difference_in_study(first: FinishedRun, second: FinishedRun) -> str | None:
    """Return how two runs differ in their models or units, with the remedy, or None if they do not."""
    if first.plan.reader is not second.plan.reader:
        return f"their model ({first.model.kind} and {second.model.kind}), and so predict different things."
    if (first.verdict.widening is None) != (second.verdict.widening is None):
        return "--dependence. Fit both with the same."
    unshared_animals = set(first.animal_ids) ^ set(second.animal_ids)
    if unshared_animals:
        return f"their animals: {listing(sorted(unshared_animals))}. {EXCLUDE_THEM}"
    unshared_units = set(first.unit_ids) ^ set(second.unit_ids)
    if not unshared_units:
        return None
    if first.plan.pooling.split != second.plan.pooling.split:
        return "--split, and so in what was available. Fit both with the same, and compare them by --by."
    return f"their periods: {listing(sorted(unshared_units))}. {EXCLUDE_THEM}"


def _difference_in_data(first: PredictedData, second: PredictedData) -> str | None:
    """Return the first aspect that both runs have and in which they differ, with the remedy, or None."""
    for unit, aspects in first.items():
        for aspect, value in aspects.items():
            if value != second[unit].get(aspect, value):
                return f"{aspect.name}, as for {unit}. {aspect.remedy}"
    return None
