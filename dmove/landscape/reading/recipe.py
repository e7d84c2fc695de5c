"""How a grid's layers are made, in a form that can be stored, so that any machine that sees the sources can go on."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from dmove.common.errors import InputError, template_of
from dmove.geography.crs import wkt_of
from dmove.landscape.sources.declared import EVERY_LAYER, Declarations
from dmove.landscape.sources.given import from_stored_form
from dmove.landscape.sources.layers import GivenSource, Layer
from dmove.landscape.sources.legends import DECLARED_LEGEND
from dmove.landscape.sources.opening import open_layers
from dmove.store import storage
from dmove.store.inputs import modification_stamp

from .chunks import new_token


@dataclass(frozen=True)
class Recipe:
    """The sources of a grid's layers, and all that the user said or dmove chose about reading them.

    Attributes:
        names: The grid's layers, derived ones included.
        given: The sources as the user gave them.
        nodata: The declared no-data codes, by layer.
        crs: The declared coordinate systems as WKT, by layer.
        legends: The declared values of each class, by layer.
        methods: How each given layer is resampled.
        stamps: The stamp of each file when the recipe was written. It changes whenever the file is written.
        token: A random name, so that files that are kept open for one recipe serve no other.
    """

    names: list[str]
    given: list[GivenSource]
    nodata: dict[str, list[float]]
    crs: dict[str, str]
    legends: dict[str, dict[str, list[float]]]
    methods: dict[str, tuple[str, str]]
    stamps: dict[str, str | None]
    token: str = field(default_factory=new_token)

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        sources: Sequence[Layer],
        first_layer: Layer,
        declared: Declarations,
        methods: Mapping[str, tuple[str, str]],
    ) -> "Recipe":
        """Return the recipe for the layers `names`, which come from the given layers `sources`."""
        distinct_given = {}
        for layer in sources:
            for given in layer.given:
                distinct_given[repr(given)] = given

        files = set()
        for given in distinct_given.values():
            # The address of a distance may be another layer's name.
            if given.address and storage.absolute(given.address) == given.address:
                files.add(given.address)

        # Files without a CRS took that of the first layer.
        crs_by_layer = {EVERY_LAYER: first_layer.crs} if first_layer.crs else {}
        crs_by_layer.update(declared.crs)

        return cls(
            names=list(names),
            given=list(distinct_given.values()),
            nodata=dict(declared.nodata),
            crs={name: str(wkt_of(crs)) for name, crs in crs_by_layer.items()},
            legends=_declared_legends(sources),
            methods=dict(methods),
            stamps=_stamps(sorted(files)),
        )

    @property
    def is_of_files(self) -> bool:
        """Whether every source is a file that had a stamp, and none is an object in memory."""
        have_addresses = all(given.address for given in self.given)
        return have_addresses and None not in self.stamps.values()

    def changed_files(self) -> list[str]:
        """Return the files that this machine does not see as they were."""
        return [address for address, then in self.stamps.items() if _stamp(address) != then]

    def rewritten_files(self) -> list[str]:
        """Return the changed files that are not merely out of reach."""
        return [address for address in self.changed_files() if _stamp(address) is not None]

    def restamped(self) -> "Recipe":
        """Return a recipe for the files as they are at this moment."""
        return replace(self, stamps=_stamps(self.stamps), token=new_token())

    def is_within_reach(self) -> bool:
        """Return whether this machine sees all the sources as they were."""
        return self.is_of_files and not self.changed_files()

    def opened(self, files: ExitStack) -> list[Layer]:
        """Return the given layers, whose files stay open until `files` closes."""
        if not all(given.address for given in self.given):
            raise InputError("Some layers were given as objects in memory.", code="layers-in-memory")
        legends = {layer: _names_by_value(legend) for layer, legend in self.legends.items()}
        declared = Declarations.of(self.nodata, self.crs, legends)
        try:
            return open_layers(list(map(from_stored_form, self.given)), declared, files)
        except OSError as error:
            cause = storage.redacted(template_of(error))
            raise InputError(f"The rasters cannot be opened again ({cause}).", code="rasters-unreachable") from error


def _declared_legends(sources: Sequence[Layer]) -> dict[str, dict[str, list[float]]]:
    """Return the user's legends of the layers, and of those on which a distance is measured."""
    legends = {}
    for source in sources:
        for layer in filter(None, (source, source.measured_on)):
            legend = layer.legends().get(DECLARED_LEGEND)
            if legend:
                legends[layer.name] = legend
    return legends


def _names_by_value(legend: Mapping[str, list[float]]) -> dict[float, str]:
    names = {}
    for name, values in legend.items():
        names.update(dict.fromkeys(values, name))
    return names


def _stamps(addresses: Iterable[str]) -> dict[str, str | None]:
    return {address: _stamp(address) for address in addresses}


def _stamp(address: str) -> str | None:
    try:
        return modification_stamp(address)
    except Exception:  # Every file system has its own errors for missing credentials or an unknown host.
        return None
