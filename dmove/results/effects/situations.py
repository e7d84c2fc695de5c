"""The times, places and kinds of animal for which a result differs, and the coefficients that hold for each."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmove.common.errors import listing
from dmove.formulas.columns import Level
from dmove.models.fitted.effects import Effect
from dmove.models.fitted.terms import Conditions
from dmove.runs.evidence import HELD_BY_PRIOR
from dmove.runs.finished import FinishedRun

from .coefficients import mean_given
from .variables import Variable, Variables, trait_variables

MOST_CROSSED = 6  # Several variables are shown in all their combinations up to this many, and else one at a time.
MOST_VALUES = 20
CANCELLED = 0.5  # A flagged estimate has cancelled out of a sum whose SD is under this share of what it alone adds.

Change = Callable[[Conditions], np.ndarray]  # The terms, by anything, on which a result rests under some conditions.


@dataclass(frozen=True)
class Situation:
    parts: Mapping[str, str] = field(default_factory=dict)  # By variable, such as "tod = night".
    held: Conditions = field(default_factory=dict)  # The formula's variables.
    traits: Conditions = field(default_factory=dict)  # Those of `--by`.
    group: int | None = None  # Of `--nest`.

    @property
    def label(self) -> str:
        return ", ".join(self.parts.values())


class Series(NamedTuple):
    """Situations to be shown together."""

    situations: list[Situation]
    otherwise: str = ""  # The values of what else matters, such as "season = winter".

    @property
    def sentence(self) -> str:
        return f" This is for {self.otherwise}." if self.otherwise else ""


class _Doubt(NamedTuple):
    """A flagged estimate."""

    place: int  # Of its term.
    flag: str
    sd: float  # Zero if it cannot cancel.
    is_trait: bool  # It is a trait's effect on the term.


class Situations:
    def __init__(self, run: FinishedRun) -> None:
        self.run, self.traits = run, trait_variables(run)
        self._draws = run.draws("mu", "beta", "effect", "beta_group")

    @cached_property
    def variables(self) -> Variables:
        return Variables(self.run)

    def coefficients(self, situation: Situation) -> np.ndarray:
        """Draws by terms, of the population's mean, of a group's, or of the only animal."""
        draws = self._draws
        if situation.group is not None:
            return np.concatenate(draws["beta_group"][:, :, situation.group])
        if situation.traits:
            return np.concatenate(mean_given(self.run, draws, situation.traits))
        return np.concatenate(draws["mu"] if "mu" in draws else draws["beta"][:, :, 0])

    def animals(self, most: int) -> np.ndarray:
        """The mean coefficients of some animals; none if there is only one."""
        means = self._draws["beta"].mean(axis=(0, 1))
        return means[:: 1 + (len(means) - 1) // most] if most and len(means) > 1 else means[:0]

    def flag(self, change: np.ndarray, situation: Situation) -> str:
        """That of the first flagged estimate on which a change in the terms rests.

        If a class was used only by day, its term and its interaction are both unbounded, but their sum may be known.
        """
        change = np.nan_to_num(change.reshape(len(change), -1), posinf=0, neginf=0)
        doubts = [each for each in self._doubts if change[each.place].any() and (situation.traits or not each.is_trait)]
        spread = (self.coefficients(situation) @ change).std(axis=0) if doubts else 0
        for each in doubts:
            size = np.abs(change[each.place])
            if each.flag == HELD_BY_PRIOR or np.any((size > 0) & (spread >= CANCELLED * each.sd * size)):
                return each.flag
        return ""

    def flagged_classes(self, situation: Situation) -> dict[str, str]:
        """The flags of the terms that have classes."""
        columns = self.run.habitat_model("A map").terms.columns
        pairs = zip(columns, np.eye(len(columns)), strict=True)
        return {c.name: flag for c, one in pairs if c.has_classes and (flag := self.flag(one, situation))}

    @cached_property
    def _doubts(self) -> list[_Doubt]:
        run, flags, predictors = self.run, self.run.flags(), self.run.members.predictors
        effects = run.summary().query("parameter == 'effect' and flag != ''").set_index("term")
        found = []
        for place, (term, sd) in enumerate(zip(run.verdict.order, self.coefficients(Situation()).std(0), strict=True)):
            found += [_Doubt(place, flags[term], sd, False)] if term in flags else []
            for number, name in enumerate(f"{term}:{each}" for each in predictors.names):
                if name in effects.index:
                    # A number that the data do not settle leaves no value settled, unlike one class of several.
                    is_class, row = np.isin(predictors.values[:, number], (0, 1)).all(), effects.loc[name]
                    found.append(_Doubt(place, str(row["flag"]), float(row["sd"]) * is_class, True))
        return found

    def change_of(self, effect: Effect, values: np.ndarray, reference: Level) -> Change:
        name = effect.variable
        return lambda held: effect.change({**held, name: values}, {**held, name: reference}, values.shape)

    def partners(self, change: Change, apart: Collection[str]) -> list[str]:
        """The formula's variables and the traits on which a result depends. Those in `apart` are its own."""
        names = [name for name in self.run.habitat_model("This").terms.settable if name not in apart]
        values = {name: list(self.variables[name].as_context.values())[:MOST_VALUES] for name in names}
        # A product of three variables shows only if the third is not at its base, so both ends are tried.
        backgrounds = [{name: own[end] for name, own in values.items()} for end in (0, -1)]
        found = [
            name
            for name in names
            if any(
                not np.allclose(change(held | {name: value}), usual, rtol=1e-7, atol=1e-12, equal_nan=True)
                for held, usual in zip(backgrounds, map(change, backgrounds), strict=True)
                for value in values[name]
            )
        ]
        return list(dict.fromkeys([*found, *(self.traits if self._varies(change, backgrounds) else ())]))

    def _varies(self, change: Change, backgrounds: Iterable[Conditions] = ({},)) -> bool:
        """Whether a result rests on a term that is not fixed."""
        varying = [term not in self.run.verdict.fixed for term in self.run.verdict.order]
        return any(change(each)[varying].any() for each in backgrounds)

    def series(self, partners: Sequence[str], by: Collection[str] | None = None) -> list[Series]:
        """By default for all partners. The trait of `--nest` gives the groups if it is named in `by`."""
        shown, nest = [name for name in partners if by is None or name in by], self.run.plan.pooling.nest
        is_small = math.prod(len(self._variable(name).as_context) for name in shown) <= MOST_CROSSED
        found = [self._crossed(names, partners) for names in ([shown] if is_small else [[name] for name in shown])]
        if nest and by is not None and nest in by:
            (usual,), otherwise = self._crossed([], [name for name in partners if name in self._settable])
            groups = [
                Situation({nest: f"{nest} = {g}"}, usual.held, {}, n) for n, g in enumerate(self.run.members.groups)
            ]
            return [*(found if shown else ()), Series(groups, otherwise)]
        return found

    @cached_property
    def _settable(self) -> Collection[str]:
        return self.run.habitat_model("This").terms.settable

    def _variable(self, name: str) -> Variable:
        return self.variables[name] if name in self._settable else self.traits[name]

    def _crossed(self, names: Sequence[str], partners: Sequence[str]) -> Series:
        """Other partners are at their reference, or if they are traits as the animals have them."""
        rest = [self.variables[name] for name in partners if name not in names and name in self._settable]
        usual, situations = {each.name: each.reference for each in rest}, []
        options = (list(self._variable(name).as_context.items())[:MOST_VALUES] for name in names)
        for picked in itertools.product(*options):
            values = {name: value for name, (_, value) in zip(names, picked, strict=True)}
            parts = {name: text for name, (text, _) in zip(names, picked, strict=True)}
            held = {name: value for name, value in values.items() if name in self._settable}
            situations.append(Situation(parts, usual | held, {n: v for n, v in values.items() if n in self.traits}))
        return Series(situations, listing([each.at(each.reference) for each in rest], 20) if rest else "")
