"""How a fitted step-selection function is read, mapped and described."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from dmove.common import units
from dmove.common.errors import InputError
from dmove.formulas.columns import Column
from dmove.models.availability import Availability
from dmove.models.estimates import Estimate, Finding, span_text
from dmove.models.reader import Heading, ReadDraws
from dmove.models.selection import SelectionReader
from dmove.models.terms import Conditions

from .kernel import KERNEL, MEAN_STEP, has_gamma_kernel, kernel_rows
from .record import SsfChoices, SsfDetails, SsfSettings
from .terms import StepTerms, full_formula


class SsfReader(SelectionReader):
    kind = "ssf"
    title = "Step selection"
    headings: ClassVar[Mapping[str, Heading]] = {
        KERNEL: Heading(
            "Movement without habitat (kernel); rows with no animal are for the population mean",
            "Movement without habitat",
        )
    }
    references: ClassVar[Mapping[str, str]] = {
        "Avgar et al. 2016": "Avgar T, Potts JR, Lewis MA, Boyce MS (2016). Integrated step selection analysis: "
        "bridging the gap between resource selection and animal movement. Methods in Ecology and Evolution 7: 619-630."
    }

    settings: SsfSettings
    choices: SsfChoices
    details: Mapping[str, SsfDetails]

    @cached_property
    def terms(self) -> StepTerms:
        formula = full_formula(self.formula, self.choices.text_columns)
        return StepTerms.of(formula, self.choices.formula, self.order, self.details.values())

    def plots(self) -> set[str]:
        return super().plots() | {"fixes"}

    def derived_rows(self, summary: pd.DataFrame, posterior: ReadDraws) -> pd.DataFrame | None:
        if not has_gamma_kernel(self.formula):
            return None
        return kernel_rows(posterior("mu", "beta", "term"), summary, self.details, list(self.animals["steps"]))

    def derived_findings(self, rows: pd.DataFrame) -> list[Finding]:
        steps = rows[(rows["parameter"] == KERNEL) & (rows["term"] == MEAN_STEP) & (rows["flag"] == "")]
        return [
            Finding("movement", "clear", f"Without habitat, a mean step in km is {each.interval()}.")
            for each in Estimate.each_of(steps)
        ]

    def check_map(self) -> None:
        if self.terms.ranges and not self.terms.mapped_layers:
            raise InputError(
                "The formula has only crossings, which belong to steps and not to cells, so there is nothing to map. "
                "Add a layer to it, such as the distance to those features."
            )

    def lone_finding(self, estimate: Estimate, column: Column, change: float) -> str:
        if column.name not in self.terms.formula.crossings:
            return super().lone_finding(estimate, column, change)
        lead = estimate.by_sign("Animals favour crossing.", "Animals avoid crossing.", "No clear effect of crossing.")
        return f"{lead} A step that crosses is {estimate.ratio(change)} as likely to be taken as one that does not."

    def rows_as_mapped(self, own: Availability, held: Conditions) -> np.ndarray:
        """A map holds the step's length and the tracks' columns, so its scale must hold them too."""
        if not len(own.layer_values):
            return own.rows
        sampled = dict(zip(self.terms.ranges, own.layer_values, strict=True))
        layers = {name: sampled[name] for name in self.terms.mapped_layers}
        return self.terms.matrix(self.terms.scope({**held, **layers}), own.layer_values.shape[1:])

    @property
    def _timing(self) -> tuple[str, str]:
        return units.duration_text(self.choices.interval), units.duration_text(self.choices.tolerance)

    def notes(self) -> list[str]:
        interval, tolerance = self._timing
        return [
            f"{self.animals['steps'].sum():,} steps of {interval}, give or take {tolerance}. "
            f"The controls' noise is at most {self.animals['control_noise'].max():.2f} posterior SDs.",
            *self.settings.independence_notes(),
        ]

    def methods(self) -> Iterator[str]:
        (interval, tolerance), steps = self._timing, self.animals["steps"].sum()
        yield (
            f"For each we fitted an integrated step-selection function (Avgar et al. 2016) of {self.formula}, with "
            f"gamma step lengths and von Mises turns, to steps of {interval} ± {tolerance} ({steps:,} in all), each "
            f"with {span_text(self.animals['controls'])} control steps on a lattice."
        )
        yield from self.settings.independence_methods()
