"""A table of used and available rows: each used row was chosen with probability proportional to exp(x'b)."""

import ast
from collections.abc import Collection, Iterable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import comb

from dmove.common.errors import InputError, listing
from dmove.common.notices import note, warn
from dmove.formulas import expressions
from dmove.formulas.columns import Coding
from dmove.formulas.expressions import Scope
from dmove.formulas.formula import Formula
from dmove.inference.stage_one.reservoir import SLICE_ROWS
from dmove.landscape.building.needs import Needs
from dmove.landscape.reading.grid import Grid
from dmove.landscape.sources.survey import Extremes, Survey
from dmove.models.fitted.reader import Reader
from dmove.models.model import Model, Preparation
from dmove.models.preparing import checks
from dmove.models.record import FormulaChoices
from dmove.tracks.record import TrackOptions
from dmove.tracks.tracks import Tracks

from .job import TableJob
from .reader import TableReader
from .reading import AMT_STRATUM, read_rows, variable
from .record import TableSettings

MOST_FILLING = 10**7  # Choices that an animal's strata may come to when all are made as long as the longest.
RENUMBERED = (
    "If the strata's numbers start again, name what tells them apart too, as in --stratum-col year+step_id_; and check "
    "--id-col."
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
        if not (formula := Formula(self.formula)).terms:
            raise InputError(f"The formula {self.formula!r} has no terms. Name at least one column.")
        for name in formula.derived:
            raise InputError(f"{name} needs a raster, and a table has none. Make it a column of the table.")

    @property
    def needs_grid(self) -> bool:
        return False

    def read(self, source: Any, animals: Any) -> Tracks:
        excluded = [self.exclude] if isinstance(self.exclude, str | int) else self.exclude
        return read_rows(source, self.settings(), TrackOptions(self.id_col, exclude=sorted(map(str, excluded))))

    def settings(self) -> TableSettings:
        return TableSettings(self.formula, self.used_col, self.stratum_col)

    def needs(self, layers: Collection[str], tracks: Tracks) -> Needs:
        raise InputError("A table holds its own covariates. Give None in place of rasters.")

    def prepare(self, tracks: Tracks, grid: Grid | None, earlier: FormulaChoices | None) -> Preparation:
        rows, codings = _with_numbers(tracks, Formula(self.formula), earlier)
        texts = [name for name, each in codings.items() if each.legend]
        formula = Formula(self.formula, text_variables=texts)
        _check_text_terms(formula, texts)
        held: list[str] = []
        if "stratum" in rows.fixes:
            rows, held = _in_whole_strata(rows, are_steps=AMT_STRATUM in (self.stratum_col or AMT_STRATUM))
            formula = Formula(self.formula, text_variables=texts, shared=held)
            formula.require_effects(next((name for name in formula.variables if name not in held), "elev"), "")
        used, values = rows.fixes["used"].to_numpy() > 0, {name: each.to_numpy() for name, each in rows.others.items()}
        stratum = rows.fixes["stratum"].to_numpy() if "stratum" in rows.fixes else None
        spans, refused = rows.spans(), checks.emptied_animals(rows)
        for animal, own in spans.items():
            if used[own].all() or not used[own].any():
                refused[animal] = f"it has no {'available' if used[own].all() else 'used'} row"
        for name, each in values.items() if len(spans) > 1 else ():
            if not any(np.ptp(each[own]) for own in spans.values()):
                raise InputError(
                    f"The column {name!r} never changes within {'a period' if rows.animal_of else 'an animal'}. To "
                    f"compare them by it, give --by {name}."
                )
        at_uses = replace(rows, fixes=rows.fixes[used], others=rows.others[used])
        if spans.keys() <= refused.keys():
            return Preparation(at_uses, {}, refused)

        scope = Scope({name: each[used] for name, each in values.items()})
        choices = formula.learn(
            scope, at_uses.fixes["animal"].factorize()[0], earlier.formula if earlier else None, codings
        )
        jobs = {
            animal: TableJob(
                formula,
                choices,
                {name: each[own] for name, each in values.items()},
                held,
                used[own],
                None if stratum is None else stratum[own],
            )
            for animal, own in spans.items()
            if animal not in refused
        }
        everywhere = (formula.levels([Scope(job.values)], choices) for job in jobs.values())
        checks.check_bases(formula, choices, formula.levels([scope], choices), everywhere)
        _check_estimable(jobs.values())
        checks.warn_of_sparse_animals({animal: int(job.used.sum()) for animal, job in jobs.items()}, "used rows")
        if stratum is None and (few := [animal for animal, job in jobs.items() if job.used.mean() > 0.5]):
            warn(
                f"There are fewer available rows than used ones for {listing(few)}. The intervals take the available "
                "rows as exact, so sample ten or more for each used row."
            )
        note("A table has no coordinates, so its rows are taken as independent.")
        return Preparation(at_uses, jobs, refused, FormulaChoices(choices, text_columns=texts))


def _with_numbers(rows: Tracks, formula: Formula, earlier: FormulaChoices | None) -> tuple[Tracks, dict[str, Coding]]:
    """The rows that have every variable of the formula, with only those, as numbers. A text's classes are a legend."""
    formula.require(rows.others.columns, "column")
    values, codings = {}, {}
    for name in formula.variables:
        known = list(earlier.formula.legends.get(name, ())) if earlier else []
        values[name], classes = variable(rows, name, name in formula.class_variables, known)
        legend = {text: [float(place)] for place, text in enumerate(classes)}
        is_indicator = not classes and ((values[name] == 0) | (values[name] == 1) | np.isnan(values[name])).all()
        codings[name] = Coding(bool(is_indicator), legend, legend)
        if not classes:
            _check_numbers(name, values[name], formula)
    rows = replace(rows, others=pd.DataFrame(values, rows.others.index, copy=False))
    before = len(rows.fixes)
    for name in values:
        rows = rows.without(rows.others[name].isna(), f"no {name}")
    if len(rows.fixes) < (1 - checks.LARGE_LOSS) * before:
        warn(f"{1 - len(rows.fixes) / before:.0%} of the rows lack a value that the formula needs, and are left out.")
    return rows, codings


def _check_numbers(name: str, values: np.ndarray, formula: Formula) -> None:
    """By the rules for a layer."""
    some, extremes = values[:: 1 + len(values) // SLICE_ROWS], Extremes()
    is_bare = any(factor.label == name and not factor.is_class for factor in formula.factors)
    if is_bare and Survey(name, np.unique(some[np.isfinite(some)])).looks_like_classes:
        warn(
            f"The column {name!r} has a few whole values, like classes, but is used as a number. For classes, write "
            f"C({name})."
        )
    for part in np.array_split(values, 1 + len(values) // SLICE_ROWS):
        extremes.add(part)
    if codes := extremes.likely_codes():
        warn(
            f"The column {name!r} holds {listing(f'{each:g}' for each in codes)}, which looks like a no-data code but "
            "counts as a real value. If it is a code, write NA in its place."
        )


def _check_text_terms(formula: Formula, texts: list[str]) -> None:
    """The numbers that stand for a text's classes must not get into any arithmetic."""
    for factor in (each for each in formula.factors if each.layer is None):
        named = [node.id for node in ast.walk(factor.node) if isinstance(node, ast.Name)]
        tested = [each.variable for each in expressions.equalities(factor.node, ()) if isinstance(each.value, str)]
        for name in (each for each in texts if named.count(each) > tested.count(each)):
            raise InputError(
                f"The term {factor.label} takes {name} for a number, but it holds text. Write {name}, or "
                f"I({name} == 'CLASS')."
            )


def _in_whole_strata(rows: Tracks, are_steps: bool) -> tuple[Tracks, list[str]]:
    """The strata that have a used row and an available one; and the variables that never vary within a stratum."""
    animal = rows.fixes["animal"].factorize()[0]
    code = pd.factorize(rows.fixes["stratum"].to_numpy() + animal.astype(np.uint64))[0]
    uses, sizes = np.bincount(code, rows.fixes["used"]), np.bincount(code)
    if (uses > 1).any():
        twice = rows.fixes[(code == np.argmax(uses > 1)) & (rows.fixes["used"] > 0)]
        where = f"{rows.sources[0].file}, rows {listing(twice.index, 3)} are all used, and in one stratum"
        if are_steps:
            raise InputError(f"{where}, though a step has one end. {RENUMBERED}")
        warn(
            f"{where}. In the {(uses > 1).sum():,} such strata, the used rows count as one choice among all sets of "
            f"that many rows. {RENUMBERED}"
        )
    one_row = np.zeros(len(sizes), dtype=int)
    one_row[code] = np.arange(len(code))
    choices = comb(sizes, uses)
    by_animal = pd.Series(np.maximum(choices, sizes)).groupby(animal[one_row])
    allowed = np.maximum(MOST_FILLING, 2 * pd.Series(sizes).groupby(animal[one_row]).sum())
    if (by_animal.max() * by_animal.size() > allowed).any():
        worst = np.argmax(choices)
        raise InputError(
            f"One stratum has {sizes[worst]:,} rows, of which {uses[worst]:,.0f} were used, and that is too many. "
            "Check --stratum-col. If it names a period such as the year, give it to --split instead."
        )
    held = [name for name, each in rows.others.items() if (each.to_numpy()[one_row][code] == each).all()]
    has_use, is_alone = uses[code] > 0, sizes[code] == uses[code]
    if (lost := (is_alone | ~has_use).mean()) > checks.LARGE_LOSS:
        warn(
            f"{lost:.0%} of the rows are in strata that lack a used row or an available one, and are left out. Check "
            "--stratum-col and --id-col, and that --split does not cut strata apart."
        )
    rows = rows.without(~has_use, "in a stratum with no used row")
    return rows.without(is_alone[has_use], "in a stratum with no available row"), held


def _check_estimable(jobs: Iterable[TableJob]) -> None:
    spread, excused = checks.Spread(), set()
    for job in jobs:
        columns = job.columns()
        # An interaction of classes that never occur together is constant, but that is no fault of the formula.
        excused |= {column.name for column in columns if len(column.factors) > 1 and column.has_classes}
        spread.add([column.name for column in columns], job.contrasts(columns))
        if spread.names and spread.fault(excused) is None:
            return
    remedy = " What varies only between animals belongs in --by, and what varies only between strata in an interaction."
    fault = spread.fault(excused) or "The table holds one class only, so there is nothing to select."
    raise InputError(fault + remedy * ("constant" in fault))
