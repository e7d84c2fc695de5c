from dmove.landscape.building.cell_choice import MAX_STRETCH as MOST_STRETCH  # noqa: F401  # TEMP
from dmove.landscape.building.cell_choice import check_metric as check_chosen  # noqa: F401  # TEMP
from dmove.landscape.building.cell_choice import is_metric  # noqa: F401  # TEMP
from dmove.landscape.building.cell_choice import metric_cells as metric_geometry  # noqa: F401  # TEMP
