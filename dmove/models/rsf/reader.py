"""What a run keeps of a resource selection function, and how it is described."""

from collections.abc import Iterator
from dataclasses import dataclass

from dmove.geography.geometry import Geometry
from dmove.landscape.outlines import BuiltInDomain
from dmove.models.fitted.comparing import NO_DATA, Aspect, aspects_of_cells, aspects_of_fixes
from dmove.models.fitted.reader import ReadDraws
from dmove.models.preparing.time_varying import binning_notes
from dmove.models.selection.dependence import DependenceReader, DependenceSettings

# How the methods paragraph names a domain that holds all fixes, and one that holds a percentage of them.
WHOLE_DOMAINS = {
    "mcp": "the minimum convex polygon of its fixes",
    "bbox": "the bounding box of its fixes",
    "raster": "the whole raster",
}
PARTIAL_DOMAINS = {
    "mcp": "the {:g}% minimum convex polygon of its fixes",
    "kde": "the {:g}% isopleth of a Gaussian kernel density of its fixes, with the reference bandwidth",
}


@dataclass(frozen=True)
class RsfSettings(DependenceSettings):
    """The stored options of a resource selection function.

    Attributes:
        domain: A built-in name, a file's address, or a fingerprint of the polygons.
        buffer: In metres.
        intercept: "conditioned" or "pooled".
    """

    domain: str
    buffer: float
    intercept: str


class RsfReader(DependenceReader):
    """The results of a resource selection function."""

    kind = "rsf"
    title = "Resource selection"

    settings: RsfSettings

    def plots(self) -> set[str]:
        """Return the kinds of plot that can be drawn."""
        return super().plots() | {"fixes", "map"}

    def predicted(self, unit: str, arrays: ReadDraws, cells: Geometry | None) -> dict[Aspect, object]:
        """Return what two runs must share for their likelihoods of this unit to be comparable."""
        stored = arrays("fixes", "outline")
        return {
            Aspect("--intercept", "Fit both with the same."): self.settings.intercept,
            **aspects_of_cells(cells),
            **aspects_of_fixes(stored, cells),
            Aspect("their domains", "Fit both with the same --domain and --buffer."): stored["outline"].tobytes(),
            Aspect("the cells that were available", NO_DATA): self.animals.at[unit, "cells"],
        }

    def log_constant(self, unit: str) -> float:
        """Return zero, since in every format the coreset has the domain's exact normalising constant."""
        return 0.0

    def notes(self) -> list[str]:
        """Return what binning did to the estimates, and the caution on independence."""
        return [*binning_notes(self.animals), *self.limits()]

    def methods(self) -> Iterator[str]:
        """Yield the sentences that say how each animal was fitted."""
        settings = self.settings
        form = "conditional on its number of fixes"
        if settings.intercept == "pooled":
            form = "as Poisson counts with a pooled intercept"
        yield f"For each animal we fitted an exponential resource selection function of {self.formula}, {form}."

        built_in = BuiltInDomain.named(settings.domain)
        if built_in is None:
            area = "the given polygons"
        elif built_in.percent == 100:
            area = WHOLE_DOMAINS[built_in.kind]
        else:
            area = PARTIAL_DOMAINS[built_in.kind].format(built_in.percent)
        buffer = f", widened by {settings.buffer:g} m" if settings.buffer else ""
        yield f"Available to it were the cells in {area}{buffer}."

        if "normalisers" in self.animals:
            yield "Each fix was compared with that whole area under the conditions of its own time."
        if built_in is not None and built_in.percent < 100:
            yield "Fixes outside that area were left out."
        yield from self.independence_methods()
