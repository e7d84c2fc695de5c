"""How a fitted step-selection function is read, mapped and described."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry
from dmove.models.fitted.comparing import NO_DATA, Aspect, aspects_of_fixes
from dmove.models.fitted.effects import Effect, Words
from dmove.models.fitted.estimates import span_text
from dmove.models.fitted.reader import Heading, ReadDraws
from dmove.models.fitted.terms import Conditions
from dmove.models.fitted.walking import Walker, WalkerInputs
from dmove.models.selection.dependence import DependenceReader

from .kernel import KERNEL, has_gamma_kernel, kernel_rows
from .record import SsfChoices, SsfDetails, SsfSettings
from .terms import StepTerms, full_formula
from .timing import with_duration
from .variables import MOVEMENT

CROSSING_WORDS = Words(
    ("{who} favour{s} crossing.", "{who} avoid{s} crossing.", "No clear effect of crossing."),
    ("favoured", "avoided", "not clear"),
    "A step that crosses is {ratio} as likely to be taken as one that does not.",
)


class SsfReader(DependenceReader):
    """The results of a step-selection function."""

    kind = "ssf"
    title = "Step selection"
    simulates = True
    given_terms = MOVEMENT
    headings: ClassVar[Mapping[str, Heading]] = {
        KERNEL: Heading(
            "Movement without habitat (kernel); rows with no animal are for the population mean",
            "Movement without habitat",
        )
    }
    references: ClassVar[Mapping[str, str]] = {
        "Avgar et al. 2016": "Avgar T, Potts JR, Lewis MA, Boyce MS (2016). Integrated step selection analysis: "
        "bridging the gap between resource selection and animal movement. Methods in Ecology and Evolution 7: 619-630.",
        "Hofmann et al. 2024": "Hofmann DD, Cozzi G, Fieberg J (2024). Methods for implementing integrated "
        "step-selection functions with incomplete data. Movement Ecology 12: 37.",
    }

    settings: SsfSettings
    choices: SsfChoices
    details: Mapping[str, SsfDetails]

    @cached_property
    def terms(self) -> StepTerms:
        """The study's terms, with those of movement."""
        formula = full_formula(self.formula, self.choices.text_columns, is_uneven=self.choices.timing.is_uneven)
        return StepTerms.of(formula, self.choices.formula, self.order, self.details.values())

    def plots(self) -> set[str]:
        """Return the kinds of plot that can be drawn."""
        kinds = super().plots() | {"fixes", "kernel"}
        if self.terms.mapped_layers:
            kinds.add("map")
        return kinds

    def derived_rows(self, summary: pd.DataFrame, posterior: ReadDraws) -> pd.DataFrame | None:
        """Return the summary's rows for the movement kernel, if that is a gamma times a von Mises."""
        if not has_gamma_kernel(self.formula):
            return None
        draws = posterior("mu", "beta", "term", "animal")
        return kernel_rows(draws, summary, self.terms.columns, self.details, self.animals, self.choices.timing)

    def predicted(self, unit: str, arrays: ReadDraws, cells: Geometry | None) -> dict[Aspect, object]:
        """Return what two runs must share for their likelihoods of this unit to be comparable."""
        return {
            Aspect("their steps' durations", "Fit both with the same --interval and --tolerance."): self.choices.timing,
            **aspects_of_fixes(arrays("fixes"), cells),
            Aspect("their controls", "Fit both with the same --controls, or neither with any."): self.settings.controls,
            Aspect("the controls that were usable", NO_DATA): self.details[unit].usable_controls,
        }

    @property
    def typical_step(self) -> float:
        """The length of a typical step, in km."""
        return float(self.terms.typical["step"])

    def step_terms(self, held: Conditions, length: np.ndarray, turn: np.ndarray) -> np.ndarray:
        """Return the terms x for which exp(x'b) is proportional to a step's density, where all habitat is alike."""
        conditions = {**held, "step": length, "cos_turn": np.cos(turn)}
        return self.terms.change(conditions, held, length.shape)

    def walker(self, study: WalkerInputs) -> Walker:
        """Return the simulator of paths."""
        from .walker import StepWalker  # Every command loads the readers, and only this needs SciPy.

        return StepWalker.of(self.terms, self.choices.timing, self.details, study)

    def check_map(self) -> None:
        """Refuse a formula whose only habitat is crossings."""
        if self.terms.ranges and not self.terms.mapped_layers:
            raise InputError(
                "The formula has only crossings, which belong to steps and not to cells, so there is nothing to map. "
                "Add a layer to it, such as the distance to those features.",
                code="nothing-to-map",
            )

    def effects(self) -> Iterator[Effect]:
        """Yield the effect of each layer, and of each crossing in its own words."""
        for effect in super().effects():
            if effect.variable in self.terms.formula.crossings:
                yield effect._replace(words=CROSSING_WORDS, values=(0, 1))
            else:
                yield effect

    def notes(self) -> list[str]:
        """Return the number of steps with their controls' noise, and the caution on independence."""
        timing = self.choices.timing
        by_duration = ""
        if timing.is_uneven:
            counts = [f"{self.animals[with_duration('steps', label)].sum():,} of {label}" for label in timing.labels]
            by_duration = f" ({', '.join(counts)})"
        return [
            f"{self.animals['steps'].sum():,} steps of {timing.text(', give or take ')}{by_duration}. "
            f"The controls' noise is at most {self.animals['control_noise'].max():.2f} posterior SDs.",
            *self.limits(),
        ]

    def methods(self) -> Iterator[str]:
        """Yield the sentences that say how each animal was fitted."""
        timing = self.choices.timing
        steps = self.animals["steps"].sum()
        yield (
            f"For each animal we fitted an integrated step-selection function (Avgar et al. 2016) of {self.formula}, "
            f"with gamma step lengths and von Mises turns, to steps of {timing.text(' ± ')} ({steps:,} in all), each "
            f"with {span_text(self.animals['controls'])} control steps on a lattice."
        )
        if timing.is_uneven:
            yield "Each duration had its own movement terms and control steps (Hofmann et al. 2024)."
        yield from self.independence_methods()
