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
from .legends import DECLARED_LEGEND, read_legend

EVERY_LAYER = ""  # In place of a layer's name, for a declaration that holds for all.


@dataclass(frozen=True)
class Declarations:
    """The options --nodata, --raster-crs, --legend and --match, each by the name of a layer or `EVERY_LAYER`.

    Attributes:
        nodata: The values that stand for no data.
        crs: The CRS. That of `EVERY_LAYER` is only for files that state none.
        legend: The source of the classes' names, as `read_legend` takes it.
        match: The rule by which a time is matched to one of the layer's dates.
    """

    nodata: Mapping[str, list[float]] = field(default_factory=dict)
    crs: Mapping[str, pyproj.CRS] = field(default_factory=dict)
    legend: Mapping[str, Any] = field(default_factory=dict)
    match: Mapping[str, Match] = field(default_factory=dict)

    @classmethod
    def of(
        cls, nodata: Any = None, crs: Any = None, legend: Mapping[str, Any] | None = None, match: Any = None
    ) -> "Declarations":
        """Return the checked declarations from the user's arguments.

        Each is None, or a mapping from a layer's name to its value. All but `legend` may be one value for all layers.
        """
        if legend is not None and not _has_layer_names(legend):
            raise InputError(
                "A legend needs its layer's name, as in `--legend cover=FILE`.",
                code="legend-without-layer",
            )
        return cls(
            nodata={name: _parse_codes(value) for name, value in _by_layer(nodata).items()},
            crs={name: parse_crs(value, "--raster-crs") for name, value in _by_layer(crs).items()},
            legend=legend or {},
            match={name: Match.of(value) for name, value in _by_layer(match).items()},
        )

    def __str__(self) -> str:
        """Return the declarations as they are written in the record of a run."""
        parts = []
        for name, codes in sorted(self.nodata.items()):
            parts.append(f"nodata {name}={','.join(map(repr, codes))}")
        for name in sorted(self.crs):
            parts.append(f"crs {name}={self.crs[name].to_string()}")
        for name in sorted(self.legend):
            source = self.legend[name]
            file = source if isinstance(source, str | os.PathLike) else ""
            parts.append(f"legend {name}={storage.redacted(file)}")
        for name, match in sorted(self.match.items()):
            parts.append(f"match {name}={match.rule}:{match.limit}")
        return "; ".join(parts)

    def require_known(self, layers: Collection[str]) -> None:
        """Refuse a declaration for a layer that is not among `layers`."""
        by_option: dict[str, Mapping[str, Any]] = {
            "--nodata": self.nodata,
            "--raster-crs": self.crs,
            "--legend": self.legend,
        }
        for option, names in by_option.items():
            for name in names:
                if name != EVERY_LAYER and name not in layers:
                    raise InputError(
                        f"{option} names the unknown layer {name!r}. {choices_hint(name, layers)}",
                        code="unknown-layer",
                    )

    def require_dated(self, dated: Collection[str]) -> None:
        """Refuse a rule of --match that applies to none of the time-varying layers, which are named in `dated`."""
        for name in self.match:
            if name in dated or (name == EVERY_LAYER and dated):
                continue
            fault = f", and {name!r} is not one" if name else ""
            hint = choices_hint(name, dated) if dated else "No layer has several dates. Leave it out."
            raise InputError(f"--match is for layers with dates{fault}. {hint}", code="match-without-dates")

    def matched(self, names: Iterable[str], timeline: Timeline | None) -> Timeline | None:
        """Return the timeline of a layer that has or comes from these names, with the first rule declared for one."""
        if timeline is None:
            return None
        for name in (*names, EVERY_LAYER):
            if name in self.match:
                return replace(timeline, match=self.match[name])
        return timeline

    def with_match(self, layer: Layer) -> Layer:
        """Return the layer with the rule that is declared for matching times to its dates."""
        return replace(layer, timeline=self.matched([layer.name], layer.timeline))

    def with_legend(self, layer: Layer) -> Layer:
        """Return the layer with its declared legend, if it has one, in place of those of its file."""
        if layer.name not in self.legend:
            return layer
        # Neither a distance nor polygons whose values are text have numbers that could be named.
        if layer.on_grid and (not layer.polygons or layer.legends()):
            raise InputError(
                f"--legend names a layer's numbers, and {layer.name} has none to name. Leave it out.",
                code="legend-without-numbers",
            )
        legend = read_legend(self.legend[layer.name], layer)
        return replace(layer, legends=lambda: {DECLARED_LEGEND: legend})

    def crs_of(self, name: str, stated: pyproj.CRS | None) -> pyproj.CRS | None:
        """Return the CRS declared for a layer, or else the one that its file states, or else that declared for all."""
        return self.crs.get(name) or stated or self.crs.get(EVERY_LAYER)

    def nodata_codes(self, name: str) -> list[float]:
        """Return the values that are declared to stand for no data in a layer."""
        return [*self.nodata.get(name, ()), *self.nodata.get(EVERY_LAYER, ())]

    def applied_to(self, layer: Layer) -> Layer:
        """Return the layer with its declared CRS and no-data codes, on every date."""
        return layer.changed(self._applied_to_one_date)

    def _applied_to_one_date(self, layer: Layer) -> Layer:
        codes = self.nodata_codes(layer.name)

        def read_without_codes(window: Window) -> np.ndarray:
            values = layer.read(window)
            for code in codes:
                values = np.where(_equals_code(values, code), np.nan, values)
            return values

        return replace(
            layer,
            crs=self.crs_of(layer.name, layer.crs),
            read=read_without_codes if codes else layer.read,
        )


def _has_layer_names(legend: Any) -> bool:
    if not isinstance(legend, Mapping):
        return False
    return all(isinstance(name, str) and name for name in legend)


def _by_layer(argument: Any) -> Mapping[str, Any]:
    if argument is None:
        return {}
    if isinstance(argument, Mapping):
        return argument
    return {EVERY_LAYER: argument}


def _parse_codes(values: Any) -> list[float]:
    try:
        return np.array(values, dtype=float).ravel().tolist()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"No-data codes must be numbers, as in `--nodata canopy=255` or `--nodata lai=254,255` ({error}).",
            code="nodata-not-a-number",
        ) from error


def _equals_code(values: np.ndarray, code: float) -> np.ndarray:
    """Return which values are a no-data code.

    Whole numbers must match exactly, but a code like -3.4028235e38 is typed with fewer digits than it has.
    """
    if abs(code) < 1e15 and code.is_integer():
        return values == code
    return np.isclose(values, code, rtol=1e-6, atol=0)
