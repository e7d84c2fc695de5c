"""How a model that was fitted to a table is described."""

from collections.abc import Iterator, Mapping

from dmove.common.errors import InputError
from dmove.geography.geometry import Geometry
from dmove.models.fitted.comparing import Aspect
from dmove.models.fitted.estimates import span_text
from dmove.models.fitted.reader import ReadDraws
from dmove.models.selection.reader import SelectionReader

from .record import TableDetails, TableSettings

ONE_TABLE = "Fit both from one table, after removing the rows that lack a value for either formula."


class TableReader(SelectionReader):
    kind = "table"
    title = "Selection, from a table"
    given_terms = ()
    words = SelectionReader.words._replace(noun="place")

    settings: TableSettings
    details: Mapping[str, TableDetails]

    def check_map(self) -> None:
        raise InputError(
            "A table has no coordinates or rasters, so its run gives no map. Fit the tracks with `dmove fit rsf` or "
            "`ssf`, or apply the coefficients of `dmove summary` to your rasters."
        )

    def predicted(self, unit: str, arrays: ReadDraws, cells: Geometry | None) -> dict[Aspect, object]:
        facts = self.animals.loc[unit]
        return {
            Aspect("their strata", "Give both the same --stratum-col."): "strata" in facts,
            Aspect("their used rows", ONE_TABLE): facts["fixes"],
            Aspect("their available rows", ONE_TABLE): facts["available"],
            **{Aspect(f"the column {name}", ONE_TABLE): each for name, each in self.details[unit].contents.items()},
        }

    def limits(self) -> list[str]:
        return ["The rows were taken as independent, so intervals are too narrow if the fixes cluster."]

    def notes(self) -> list[str]:
        return [
            f"{self.animals['fixes'].sum():,} used and {self.animals['available'].sum():,} available rows. They were "
            "taken as independent, so intervals are too narrow if the fixes cluster. Allowing for that needs the "
            "tracks and rasters, with `dmove fit rsf` or `ssf`."
        ]

    def methods(self) -> Iterator[str]:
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
