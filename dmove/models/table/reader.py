"""What a run keeps of a model that was fitted to a table, and how it is described."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry
from dmove.models.fitted.comparing import Aspect
from dmove.models.fitted.estimates import span_text
from dmove.models.fitted.reader import ReadDraws
from dmove.models.record import FormulaSettings, HabitatDetails
from dmove.models.selection.reader import SelectionReader

USE_ONE_TABLE = "Fit both from one table, after removing the rows that lack a value for either formula."


@dataclass(frozen=True)
class TableSettings(FormulaSettings):
    """The user's options. None stands for a column that was not named."""

    used_col: str | None
    stratum_col: str | None


@dataclass(frozen=True)
class TableDetails(HabitatDetails):
    """What results need to know of one animal's rows.

    Attributes:
        contents: A checksum of the values of each variable, in used and in available rows.
    """

    contents: dict[str, str]


class TableReader(SelectionReader):
    """The results of a model that was fitted to a table."""

    kind = "table"
    title = "Selection, from a table"
    given_terms = ()
    words = SelectionReader.words._replace(noun="place")

    settings: TableSettings
    details: Mapping[str, TableDetails]

    def check_map(self) -> None:
        """Refuse, since a table has no places."""
        raise InputError(
            "A table has no coordinates or rasters, so its run gives no map. Fit the tracks with `dmove fit rsf` or "
            "`dmove fit ssf`, or apply the coefficients in the run's summary to your rasters.",
            code="nothing-to-map",
        )

    def predicted(self, unit: str, arrays: ReadDraws, cells: Geometry | None) -> dict[Aspect, object]:
        """Return what two runs must share for their likelihoods of this unit to be comparable."""
        facts = self.animals.loc[unit]
        aspects: dict[Aspect, object] = {
            Aspect("their strata", "Give both the same --stratum-col."): "strata" in facts,
            Aspect("their used rows", USE_ONE_TABLE): facts["fixes"],
            Aspect("their available rows", USE_ONE_TABLE): facts["available"],
        }
        for name, checksum in self.details[unit].contents.items():
            aspects[Aspect(f"the column {name}", USE_ONE_TABLE)] = checksum
        return aspects

    def limits(self) -> list[str]:
        """Return the caution that the rows were taken as independent."""
        return ["The rows were taken as independent, so intervals are too narrow if the fixes cluster."]

    def notes(self) -> list[str]:
        """Return the numbers of rows, with the same caution and its remedy."""
        return [
            f"{self.animals['fixes'].sum():,} used and {self.animals['available'].sum():,} available rows. They were "
            "taken as independent, so intervals are too narrow if the fixes cluster. To allow for that, fit resource "
            "selection or step selection to the tracks and rasters."
        ]

    def methods(self) -> Iterator[str]:
        """Yield the sentences that say how each animal was fitted."""
        animals = self.animals
        if "strata" in animals:
            yield (
                f"For each animal we fitted a conditional logit of {self.formula} to a prepared table, with a mean of "
                f"{span_text(animals['available'] / animals['strata'])} available rows in a stratum."
            )
        else:
            yield (
                f"For each animal we fitted an exponential selection function of {self.formula} to a prepared table, "
                f"comparing its used rows with its {span_text(animals['available'])} available rows."
            )
        yield "We treated the rows as independent."
