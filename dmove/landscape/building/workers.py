"""What reading rasters asks of a cluster."""

from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Workers(Protocol):
    """The workers of a cluster. `runs/` provides them, so that this folder need not know of Dask."""

    def all_pass(self, test: Callable[[], bool]) -> bool:
        """Return whether `test` is true on every worker."""

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Run one task for each item, and yield the results as they are ready."""
