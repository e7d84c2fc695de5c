"""From a user's rasters to a grid that many runs can share."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from dmove.common import units
from dmove.common.text import as_names
from dmove.landscape.building.ingest import Rasters, ingest_rasters
from dmove.landscape.building.workers import Workers
from dmove.landscape.sources.declared import Declarations
from dmove.store import storage

if TYPE_CHECKING:
    from distributed import Client


def ingest(
    rasters: Any,
    out: storage.Address,
    *,
    cell_size: units.Distance | None = None,
    crs: Any = None,
    classes: Collection[str] = (),
    nodata: Any = None,
    raster_crs: Any = None,
    legend: Mapping[str, Any] | None = None,
    match: str | Mapping[str, str] | None = None,
    client: "Client | str | None" = None,
    overwrite: bool = False,
) -> str:
    """Align rasters on one chunked Zarr grid that many runs can share, and return its address.

    Args:
        rasters: a path or URL, an xarray object, a mapping from names to those or to a `Distance` or `Classes`, or a
            list. Several files with one name are the tiles of one layer, or its dates if their names have dates.
        out: where to write the grid.
        cell_size, crs: the grid's cells; by default those of the first raster.
        classes: layers that must never be interpolated. Those with few whole values are found unasked.
        nodata: values that mean no data, as in {"canopy": 255}; or without the mapping, for every layer.
        raster_crs: the true CRS of a layer's file, as in {"road": "EPSG:32632"}; or without the mapping, of all
            files that state none.
        legend: the names of a layer's classes, as in {"cover": "legend.csv"}, {"cover": "legend.csv:COLUMN"} or
            {"cover": {41: "forest", 42: "forest"}}. Values with one name are one class.
        match: which of a layer's dates a fix takes, as in {"ndvi": "nearest"} or {"cover": "period"}; with a limit,
            "nearest:15d". A fit can give another.
        client: a `distributed.Client`, a scheduler's address or "processes", whose workers read and write the blocks.
            By default this process does.
        overwrite: replace a finished grid at `out`.
    """
    declared = Declarations.of(nodata, raster_crs, legend, match)
    wanted = Rasters(rasters, cell_size, crs, declared)
    return ingest_on(client, None, wanted, out, as_names(classes), overwrite)


def ingest_on(
    client: "Client | str | None",
    workers: int | None,
    wanted: Rasters,
    out: storage.Address,
    classes: Collection[str],
    overwrite: bool,
) -> str:
    """Write the grid, in this process or on a cluster, and return its address."""
    if client in (None, "threads") and workers is None:
        return ingest_rasters(wanted, out, classes, overwrite)
    from dmove.runs.cluster import open_cluster  # Dask is slow to import.

    # Threads would only take turns at the open files, so workers that are asked for are processes.
    if client == "threads":
        client = "processes"
    with open_cluster(client, workers, check=False) as cluster:

        def checked_workers(grid_address: str) -> Workers:
            """Return the workers, once the grid has been begun and they have shown that they can read it."""
            cluster.check_workers({grid_address: None})
            return cluster

        return ingest_rasters(wanted, out, classes, overwrite, checked_workers)
