"""How a grid's layers are made, in a form that can be stored, so that any machine that sees the sources can go on."""

import uuid
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from dmove.common.errors import InputError, template_of
from dmove.geography.crs import wkt_of
from dmove.landscape.sources.declared import EVERY_LAYER, Declared
from dmove.landscape.sources.layers import Given, Layer
from dmove.landscape.sources.legends import DECLARED
from dmove.landscape.sources.opening import as_given, open_layers
from dmove.store import storage
from dmove.store.inputs import stamp


@dataclass(frozen=True)
class Recipe:
    names: list[str]  # The grid's layers, derived ones included.
    given: list[Given]
    nodata: dict[str, list[float]]
    crs: dict[str, str]
    legends: dict[str, dict[str, list[float]]]
    methods: dict[str, tuple[str, str]]  # For resampling each given layer.
    stamps: dict[str, str | None]  # Of each file, when the recipe was written.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # What is kept open for one recipe serves no other.

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        sources: Sequence[Layer],
        first: Layer,
        declared: Declared,
        methods: Mapping[str, tuple[str, str]],
    ) -> "Recipe":
        """`sources` are the given layers from which `names` come. Files without a CRS took that of the `first`."""
        every = [each for layer in sources for each in layer.given]
        given = list({repr(each): each for each in every}.values())
        crs = ({EVERY_LAYER: first.crs} if first.crs else {}) | dict(declared.crs)
        named = [each for layer in sources for each in (layer, layer.measured_on) if each]
        files = {each.address for each in given if each.address and storage.absolute(each.address) == each.address}
        return cls(
            list(names),
            given,
            dict(declared.nodata),
            {name: str(wkt_of(each)) for name, each in crs.items()},
            {layer.name: legend for layer in named if (legend := layer.legends().get(DECLARED))},
            dict(methods),
            {address: _stamp(address) for address in sorted(files)},
        )

    @property
    def is_of_files(self) -> bool:
        return all(each.address for each in self.given) and None not in self.stamps.values()

    def changed_files(self) -> list[str]:
        """Those that this machine does not see as they were."""
        return [address for address, then in self.stamps.items() if _stamp(address) != then]

    def rewritten_files(self) -> list[str]:
        """Those of them that are not merely out of reach."""
        return [address for address in self.changed_files() if _stamp(address) is not None]

    def as_now(self) -> "Recipe":
        return replace(self, stamps={address: _stamp(address) for address in self.stamps}, token=uuid.uuid4().hex)

    def is_within_reach(self) -> bool:
        return self.is_of_files and not self.changed_files()

    def opened(self, files: ExitStack) -> list[Layer]:
        if not all(each.address for each in self.given):
            raise InputError("Some layers were given as objects in memory.")
        legends = {
            layer: {value: name for name, values in legend.items() for value in values}
            for layer, legend in self.legends.items()
        }
        declared = Declared.of(self.nodata, self.crs, legends)
        try:
            return open_layers(list(map(as_given, self.given)), declared, files)
        except OSError as error:
            raise InputError(f"The rasters cannot be opened again ({storage.shown(template_of(error))}).") from error


def _stamp(address: str) -> str | None:
    try:
        return stamp(address)
    except Exception:  # Every file system has its own errors for missing credentials or an unknown host.
        return None
