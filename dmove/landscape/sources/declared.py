"""What the user says of files that do not say it themselves, or say it wrongly."""

import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyproj

from dmove.common.errors import InputError, choices_hint
from dmove.geography.crs import parse_crs
from dmove.geography.geometry import Window
from dmove.landscape.timeline import Match, Timeline
from dmove.store import storage

from .layers import Layer
from .legends import DECLARED, read_legend

EVERY_LAYER = ""


@dataclass(frozen=True)
class Declared:
    """The mappings are by the name of a layer, or `EVERY_LAYER`."""

    nodata: Mapping[str, list[float]] = field(default_factory=dict)
    crs: Mapping[str, pyproj.CRS] = field(default_factory=dict)
    legend: Mapping[str, Any] = field(default_factory=dict)  # As `read_legend` takes them.
    match: Mapping[str, Match] = field(default_factory=dict)

    @classmethod
    def of(
        cls, nodata: Any = None, crs: Any = None, legend: Mapping[str, Any] | None = None, match: Any = None
    ) -> "Declared":
        """Each is None, or a mapping from a layer's name to its value. All but a legend may be one value for all."""
        if not isinstance(legend, Mapping | None) or not all(isinstance(name, str) and name for name in legend or ()):
            raise InputError("A legend needs its layer's name, as in --legend cover=FILE or legend={'cover': FILE}.")
        nodata, crs, match = (
            {} if each is None else each if isinstance(each, Mapping) else {EVERY_LAYER: each}
            for each in (nodata, crs, match)
        )
        try:
            codes = {name: np.array(values, dtype=float).ravel().tolist() for name, values in nodata.items()}
        except (TypeError, ValueError) as error:
            raise InputError(f"--nodata takes numbers, as in canopy=255 or lai=254,255 ({error}).") from error
        crs = {name: parse_crs(each, "--raster-crs") for name, each in crs.items()}
        return cls(codes, crs, legend or {}, {name: Match.of(each) for name, each in match.items()})

    def __str__(self) -> str:
        """For the record of a run."""
        nodata = (f"nodata {name}={','.join(map(repr, codes))}" for name, codes in sorted(self.nodata.items()))
        crs = (f"crs {name}={self.crs[name].to_string()}" for name in sorted(self.crs))
        files = {name: each for name, each in self.legend.items() if isinstance(each, str | os.PathLike)}
        legends = (f"legend {name}={storage.shown(files.get(name, ''))}" for name in sorted(self.legend))
        match = (f"match {name}={each.rule}:{each.limit}" for name, each in sorted(self.match.items()))
        return "; ".join([*nodata, *crs, *legends, *match])

    def matched(self, names: Iterable[str], timeline: Timeline | None) -> Timeline | None:
        """For a layer that has, or comes from, these names."""
        match = next((self.match[name] for name in (*names, EVERY_LAYER) if name in self.match), None)
        return replace(timeline, match=match) if timeline and match else timeline

    def require_dated(self, dated: Collection[str]) -> None:
        for name in self.match:
            if name not in dated and (name != EVERY_LAYER or not dated):
                hint = choices_hint(name, dated) if dated else "No layer has several dates. Leave it out."
                raise InputError(
                    f"--match is for layers with dates{f', and {name!r} is not one' if name else ''}. {hint}"
                )

    def with_legend(self, layer: Layer) -> Layer:
        if layer.name not in self.legend:
            return layer
        if layer.on_grid and (not layer.polygons or layer.legends()):
            raise InputError(f"--legend names a layer's numbers, and {layer.name} has none to name. Leave it out.")
        legend = read_legend(self.legend[layer.name], layer)
        return replace(layer, legends=lambda: {DECLARED: legend})

    def require_known(self, layers: Collection[str]) -> None:
        for option, names in [("--nodata", self.nodata), ("--raster-crs", self.crs), ("--legend", self.legend)]:
            for name in names.keys() - {*layers, EVERY_LAYER}:
                raise InputError(f"{option} names the unknown layer {name!r}. {choices_hint(name, layers)}")

    def crs_of(self, name: str, stated: pyproj.CRS | None) -> pyproj.CRS | None:
        return self.crs.get(name) or stated or self.crs.get(EVERY_LAYER)

    def applied_to(self, layer: Layer) -> Layer:
        return layer.changed(self._applied_to)

    def _applied_to(self, layer: Layer) -> Layer:
        codes = [*self.nodata.get(layer.name, ()), *self.nodata.get(EVERY_LAYER, ())]

        def read(window: Window) -> np.ndarray:
            values = layer.read(window)
            for code in codes:
                # A code like -3.4028235e38 is typed with fewer digits than it has. Whole numbers must match exactly.
                is_code = (
                    values == code if abs(code) < 1e15 and code.is_integer() else np.isclose(values, code, 1e-6, 0)
                )
                values = np.where(is_code, np.nan, values)
            return values

        return replace(layer, crs=self.crs_of(layer.name, layer.crs), read=read if codes else layer.read)
