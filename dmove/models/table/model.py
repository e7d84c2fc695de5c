"""The public class of selection from a table of used and available rows, which checks the table.

The likelihood is in `likelihood.py`.
"""

import ast
from collections.abc import Collection, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import comb

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.common.text import as_names
from dmove.formulas import expressions
from dmove.formulas.columns import Coding
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.inference.stage_one.reservoir import SLICE_ROWS
from dmove.landscape.building.needs import Needs
from dmove.landscape.reading.grid import Grid
from dmove.landscape.sources.survey import ExtremeValues, ValueSurvey
from dmove.models.fitted.reader import Reader
from dmove.models.model import Model, Preparation
from dmove.models.preparing.checks import (
    LARGE_LOSS,
    WithinAnimalScatter,
    check_bases,
    emptied_animals,
    warn_of_sparse_animals,
)
from dmove.models.record import FormulaChoices
from dmove.models.selection.job import SelectionJob
from dmove.tracks.record import TrackOptions
from dmove.tracks.tracks import Tracks

from .likelihood import AnimalRows, MatchedRows
from .reader import TableReader, TableSettings
from .reading import AMT_STRATUM, column_as_numbers, read_rows

# The alternatives that an animal's strata may come to when all are filled up to the length of the longest.
MAX_FILLED_ALTERNATIVES = 10**7
RENUMBERED_STRATA_HINT = (
    "If the strata's numbers start again, name what tells them apart too, as in `--stratum-col year+step_id_`; and "
    "check --id-col."
)


@dataclass(frozen=True)
class Table(Model[FormulaChoices]):
    """Selection from a table of used and available rows. Give `fit` the table in place of tracks, and None for rasters.

    A table has no coordinates, so its rows are taken as independent, and it gives no map.

    Attributes:
        formula: terms of the table's columns. No movement terms are added.
        used_col: holds 1 or TRUE in a used row, and 0 or FALSE in an available one; by default amt's `case_`.
        stratum_col: ties each used row to its own available ones; by default amt's `step_id_`, if the table has it.
            Without strata, or with "", an animal's used rows are compared with all of its available rows.
        id_col: the animal; by default recognised as in tracks.
        exclude: animals to leave out.
    """

    reader: ClassVar[type[Reader]] = TableReader
    formula: str
    _: KW_ONLY
    used_col: str | None = None
    stratum_col: str | None = None
    id_col: str | None = None
    exclude: str | Iterable[str] = ()

    def __post_init__(self) -> None:
        formula = Formula(self.formula)
        if not formula.terms:
            raise InputError(
                f"The formula {self.formula!r} has no terms. Name at least one column.",
                code="empty-formula",
            )
        if formula.derived:
            name = next(iter(formula.derived))
            raise InputError(
                f"{name} needs a raster, and a table has none. Make it a column of the table.",
                code="term-needs-raster",
            )

    @property
    def needs_grid(self) -> bool:
        """False, since a table holds its own covariates."""
        return False

    def read(self, source: Any, animals: Any) -> Tracks:
        """Return the table's rows, as tracks that have no times and no places."""
        options = TrackOptions(self.id_col, exclude=sorted(as_names(self.exclude)))
        return read_rows(source, self.settings(), options)

    def settings(self) -> TableSettings:
        """Return the options, in the form that the run stores."""
        return TableSettings(self.formula, self.used_col, self.stratum_col)

    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        """Refuse, since this is asked only if rasters were given."""
        raise InputError("A table holds its own covariates. Give None in place of rasters.", code="table-with-rasters")

    def prepare(self, tracks: Tracks, grid: Grid | None, earlier: FormulaChoices | None) -> Preparation:
        """Check the table, and return a job for each animal that has both used and available rows."""
        rows, codings = _with_numeric_variables(tracks, Formula(self.formula), earlier)
        text_columns = [name for name, coding in codings.items() if coding.legend]
        formula = Formula(self.formula, text_variables=text_columns)
        _check_text_terms(formula, text_columns)
        has_strata = "stratum" in rows.fixes
        stratum_variables: list[str] = []
        if has_strata:
            are_steps = AMT_STRATUM in (self.stratum_col or AMT_STRATUM)
            rows, stratum_variables = _in_whole_strata(rows, are_steps)
            formula = Formula(self.formula, text_variables=text_columns, shared=stratum_variables)
            varying = [name for name in formula.variables if name not in stratum_variables]
            formula.require_effects(varying[0] if varying else "elev", "")

        animals = _rows_by_animal(rows, stratum_variables)
        _require_variation_within(animals, "a period" if rows.animal_of else "an animal")
        refused = emptied_animals(rows) | _one_sided_animals(animals)
        animals = {animal: animals[animal] for animal in animals if animal not in refused}
        is_used = rows.fixes["used"].to_numpy() > 0
        used_rows = replace(rows, fixes=rows.fixes[is_used], others=rows.others[is_used])
        if not animals:
            return Preparation(used_rows, {}, refused)

        # Settle the formula's base classes and knots from the used rows of all animals.
        at_uses = Scope({name: column.to_numpy()[is_used] for name, column in rows.others.items()})
        animal_of_use, _ = used_rows.fixes["animal"].factorize()
        design_info = formula.learn_design_info(at_uses, animal_of_use, earlier.formula if earlier else None, codings)
        jobs = {animal: SelectionJob(formula, design_info, data) for animal, data in animals.items()}

        used_classes = formula.levels([at_uses], design_info)
        available_classes = (formula.levels([data.variables()], design_info) for data in animals.values())
        check_bases(formula, design_info, used_classes, available_classes)
        _check_estimable(jobs, animals)
        warn_of_sparse_animals({animal: int(data.is_used.sum()) for animal, data in animals.items()}, "used rows")
        if not has_strata:
            _warn_of_few_available_rows(animals)
        note("A table has no coordinates, so its rows are taken as independent.", code="rows-taken-as-independent")
        return Preparation(used_rows, jobs, refused, FormulaChoices(design_info, text_columns=text_columns))


def _with_numeric_variables(
    rows: Tracks,
    formula: Formula,
    earlier: FormulaChoices | None,
) -> tuple[Tracks, dict[str, Coding]]:
    """Return the rows that have every variable of the formula, with only those, as numbers; and each one's coding.

    The coding of a column of text has its classes as a legend.
    """
    formula.require_variables(rows.others.columns, "column")
    variables = {}
    codings = {}
    for name in formula.variables:
        earlier_classes = list(earlier.formula.legends.get(name, ())) if earlier else []
        values, classes = column_as_numbers(rows, name, name in formula.class_variables, earlier_classes)
        legend = {text: [float(index)] for index, text in enumerate(classes)}
        is_indicator = False
        if not classes:
            is_indicator = bool(((values == 0) | (values == 1) | np.isnan(values)).all())
            _warn_of_misread_numbers(name, values, formula)
        variables[name] = values
        codings[name] = Coding(is_indicator, legend, legend)

    rows = replace(rows, others=pd.DataFrame(variables, rows.others.index, copy=False))
    row_count = len(rows.fixes)
    for name in variables:
        rows = rows.without(rows.others[name].isna(), f"no {name}")
    if len(rows.fixes) < (1 - LARGE_LOSS) * row_count:
        warn(
            f"{1 - len(rows.fixes) / row_count:.0%} of the rows lack a value that the formula needs, and are left out.",
            code="many-rows-incomplete",
        )
    return rows, codings


def _warn_of_misread_numbers(name: str, values: np.ndarray, formula: Formula) -> None:
    """Warn of numbers that look like classes or like no-data codes, by the rules for a layer."""
    part_count = 1 + len(values) // SLICE_ROWS
    is_used_as_number = any(factor.label == name and not factor.is_class for factor in formula.factors)
    if is_used_as_number:
        sample = values[::part_count]
        distinct = np.unique(sample[np.isfinite(sample)])
        if ValueSurvey(name, distinct).looks_like_classes:
            warn(
                f"The column {name!r} has a few whole values, like classes, but is used as a number. For classes, "
                f"write C({name}).",
                code="classes-as-numbers",
            )
    extremes = ExtremeValues()
    for part in np.array_split(values, part_count):
        extremes.add(part)
    codes = [f"{code:g}" for code in extremes.likely_codes()]
    if codes:
        warn(
            f"The column {name!r} holds {listing(codes)}, which looks like a no-data code but counts as a real value. "
            "If it is a code, write NA in its place.",
            code="undeclared-nodata",
        )


def _check_text_terms(formula: Formula, text_columns: list[str]) -> None:
    """Refuse a term that would do arithmetic with the numbers that stand for a text's classes."""
    for factor in formula.factors:
        if factor.layer is not None:
            continue
        mentions = [node.id for node in ast.walk(factor.node) if isinstance(node, ast.Name)]
        equalities = expressions.equalities(factor.node, ())
        comparisons = [equality.variable for equality in equalities if isinstance(equality.value, str)]
        for name in text_columns:
            if mentions.count(name) > comparisons.count(name):
                raise InputError(
                    f"The term {factor.label} takes {name} for a number, but it holds text. Write {name}, or "
                    f"I({name} == 'CLASS').",
                    code="text-in-arithmetic",
                )


def _in_whole_strata(rows: Tracks, are_steps: bool) -> tuple[Tracks, list[str]]:
    """Return the strata that have a used row and an available one, and the variables that never vary within one."""
    animal_of_row, _ = rows.fixes["animal"].factorize()
    # The strata's numbers are hashes, so adding the animal's number tells those of different animals apart.
    stratum_of_row, _ = pd.factorize(rows.fixes["stratum"].to_numpy() + animal_of_row.astype(np.uint64))
    use_counts = np.bincount(stratum_of_row, rows.fixes["used"])
    sizes = np.bincount(stratum_of_row)
    a_row_of_stratum = np.zeros(len(sizes), dtype=int)
    a_row_of_stratum[stratum_of_row] = np.arange(len(stratum_of_row))
    _check_several_uses(rows, stratum_of_row, use_counts, are_steps)
    _check_stratum_sizes(sizes, use_counts, animal_of_row[a_row_of_stratum])

    stratum_variables = []
    for name, column in rows.others.items():
        values = column.to_numpy()
        by_stratum = values[a_row_of_stratum]
        if (by_stratum[stratum_of_row] == values).all():
            stratum_variables.append(name)

    lacks_used = (use_counts == 0)[stratum_of_row]
    lacks_available = (use_counts == sizes)[stratum_of_row]
    lost_share = (lacks_used | lacks_available).mean()
    if lost_share > LARGE_LOSS:
        warn(
            f"{lost_share:.0%} of the rows are in strata that lack a used row or an available one, and are left out. "
            "Check --stratum-col and --id-col, and that --split does not cut strata apart.",
            code="many-strata-incomplete",
        )
    rows = rows.without(lacks_used, "in a stratum with no used row")
    rows = rows.without(lacks_available[~lacks_used], "in a stratum with no available row")
    return rows, stratum_variables


def _check_several_uses(rows: Tracks, stratum_of_row: np.ndarray, use_counts: np.ndarray, are_steps: bool) -> None:
    """Warn of strata that have several used rows, and refuse them if the strata are steps."""
    has_several = use_counts > 1
    if not has_several.any():
        return
    in_first = stratum_of_row == np.argmax(has_several)
    example = rows.fixes[in_first & (rows.fixes["used"] > 0)]
    where = f"{rows.sources[0].file}, rows {listing(example.index, 3)} are all used, and in one stratum"
    if are_steps:
        raise InputError(f"{where}, though a step has one end. {RENUMBERED_STRATA_HINT}", code="step-with-several-ends")
    warn(
        f"{where}. In the {has_several.sum():,} such strata, the used rows count as one choice among all sets of "
        f"that many rows. {RENUMBERED_STRATA_HINT}",
        code="several-uses-in-stratum",
    )


def _check_stratum_sizes(sizes: np.ndarray, use_counts: np.ndarray, animal_of_stratum: np.ndarray) -> None:
    """Refuse strata that would take too much memory once an animal's are all as long as its longest."""
    subset_counts = comb(sizes, use_counts)
    lengths = pd.Series(np.maximum(subset_counts, sizes)).groupby(animal_of_stratum)
    filled = lengths.max() * lengths.size()
    real_rows = pd.Series(sizes).groupby(animal_of_stratum).sum()
    if (filled > np.maximum(MAX_FILLED_ALTERNATIVES, 2 * real_rows)).any():
        worst = np.argmax(subset_counts)
        raise InputError(
            f"One stratum has {sizes[worst]:,} rows, of which {use_counts[worst]:,.0f} were used, and that is too "
            "many. Check --stratum-col. If it names a period such as the year, give it to --split instead.",
            code="stratum-too-large",
        )


def _rows_by_animal(rows: Tracks, stratum_variables: list[str]) -> dict[str, AnimalRows]:
    """Return each animal's own rows, so that a worker is sent no others."""
    variables = {name: column.to_numpy() for name, column in rows.others.items()}
    is_used = rows.fixes["used"].to_numpy() > 0
    stratum = rows.fixes["stratum"].to_numpy() if "stratum" in rows.fixes else None
    animals = {}
    for animal, span in rows.spans().items():
        animals[animal] = AnimalRows(
            values={name: values[span] for name, values in variables.items()},
            stratum_variables=stratum_variables,
            is_used=is_used[span],
            stratum=None if stratum is None else stratum[span],
        )
    return animals


def _one_sided_animals(animals: Mapping[str, AnimalRows]) -> dict[str, str]:
    """Return the animals that have only used rows or only available ones, with that as the reason to refuse them."""
    refused = {}
    for animal, data in animals.items():
        if data.is_used.all():
            refused[animal] = "it has no available row"
        elif not data.is_used.any():
            refused[animal] = "it has no used row"
    return refused


def _require_variation_within(animals: Mapping[str, AnimalRows], unit_text: str) -> None:
    """Refuse a variable that differs only between animals, if there are several."""
    if len(animals) < 2:
        return
    first = next(iter(animals.values()))
    for name in first.values:
        if not any(np.ptp(data.values[name]) for data in animals.values()):
            raise InputError(
                f"The column {name!r} never changes within {unit_text}. To compare them by it, give `--by {name}`.",
                code="variable-never-changes",
            )


def _warn_of_few_available_rows(animals: Mapping[str, AnimalRows]) -> None:
    mostly_used = [animal for animal, data in animals.items() if data.is_used.mean() > 0.5]
    if mostly_used:
        warn(
            f"There are fewer available rows than used ones for {listing(mostly_used)}. The intervals take the "
            "available rows as exact, so sample ten or more for each used row.",
            code="few-available-rows",
        )


def _check_estimable(jobs: Mapping[str, SelectionJob], animals: Mapping[str, AnimalRows]) -> None:
    """Refuse terms that are constant or collinear within the choice sets. Animals are read until none is."""
    scatter = WithinAnimalScatter()
    may_be_constant: set[str] = set()
    for animal, data in animals.items():
        all_rows = np.arange(len(data.is_used))
        choice_sets = data.choice_sets_in(all_rows)
        design = jobs[animal].design(choice_sets)
        may_be_constant |= design.class_interactions
        if isinstance(choice_sets, MatchedRows):
            scatter.add(design.terms, map(design.contrasts, choice_sets.blocks()))
        else:
            scatter.add(design.terms, map(design.rows, data.parts(all_rows)))
        if scatter.names and scatter.fault(may_be_constant) is None:
            return
    fault = scatter.fault(may_be_constant)
    collinearity = scatter.fault(scatter.names)  # With every term allowed to be constant, no other fault is left.
    if fault is None:
        fault = "The table holds one class only, so there is nothing to select."
    elif fault != collinearity:
        fault += (
            " What varies only between animals belongs in --by, and what varies only between strata in an interaction."
        )
    raise InputError(fault, code="term-not-estimable")
