"""How a fitted resource selection function is described."""

from collections.abc import Iterator

from dmove.geography.geometry import Geometry
from dmove.landscape.outlines import BuiltIn
from dmove.models.fitted.comparing import NO_DATA, Aspect, lattice, place_of_fixes
from dmove.models.fitted.reader import ReadDraws
from dmove.models.preparing.occasions import binning_notes
from dmove.models.selection.reader import SelectionReader

from .record import RsfSettings

DOMAINS = {
    "mcp": "the minimum convex polygon of its fixes",
    "bbox": "the bounding box of its fixes",
    "raster": "the whole raster",
}
SHARES = {
    "mcp": "the {:g}% minimum convex polygon of its fixes",
    "kde": "the {:g}% isopleth of a Gaussian kernel density of its fixes, with the reference bandwidth",
}


class RsfReader(SelectionReader):
    kind = "rsf"
    title = "Resource selection"

    settings: RsfSettings

    def plots(self) -> set[str]:
        return super().plots() | {"fixes", "map"}

    def predicted(self, unit: str, arrays: ReadDraws, cells: Geometry | None) -> dict[Aspect, object]:
        own, settings = arrays("fixes", "outline"), self.settings
        return {
            Aspect("--intercept", "Fit both with the same."): settings.intercept,
            **lattice(cells),
            **place_of_fixes(own, cells),
            Aspect("their domains", "Fit both with the same --domain and --buffer."): own["outline"].tobytes(),
            Aspect("the cells that were available", NO_DATA): self.animals.at[unit, "cells"],
        }

    def log_constant(self, unit: str) -> float:
        """The compact form has always had the domain's exact mass."""
        return 0.0

    def limits(self) -> list[str]:
        return self.settings.independence_notes()

    def notes(self) -> list[str]:
        return [*binning_notes(self.animals), *self.settings.independence_notes()]

    def methods(self) -> Iterator[str]:
        settings = self.settings
        buffer = f", widened by {settings.buffer:g} m" if settings.buffer else ""
        form = (
            "as Poisson counts with a pooled intercept"
            if settings.intercept == "pooled"
            else "conditional on its number of fixes"
        )
        yield f"For each animal we fitted an exponential resource selection function of {self.formula}, {form}."
        area, own = "the given polygons", BuiltIn.named(settings.domain)
        if own is not None:
            area = (DOMAINS if own.percent == 100 else SHARES)[own.kind].format(own.percent)
        yield f"Available to it were the cells in {area}{buffer}."
        if "normalisers" in self.animals:
            yield "Each fix was compared with that whole area under the conditions of its own time."
        if own is not None and own.percent < 100:
            yield "Fixes outside that area were left out."
        yield from settings.independence_methods()
