"""Many small tasks on a cluster, as for the blocks of a grid or a map."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from distributed import Client, as_completed

from dmove.landscape.building.workers import Item, Result


@dataclass(frozen=True)
class ClusterWorkers:
    client: Client

    def all_pass(self, test: Callable[[], bool]) -> bool:
        """False while there are no workers, since nothing is known of those to come."""
        return set(map(bool, self.client.run(test).values())) == {True}

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Only a few tasks are under way at once, so that memory does not grow with their number."""
        client = self.client
        futures = (client.submit(function, item, pure=False) for item in items)
        under_way = as_completed(itertools.islice(futures, 2 + 2 * sum(client.nthreads().values())), loop=client.loop)
        try:
            for future in under_way:
                under_way.update(itertools.islice(futures, 1))
                yield future.result()
        except Exception:
            # After a failure the caller removes what was written, so no task may still be writing.
            for _ in under_way:
                pass
            raise
