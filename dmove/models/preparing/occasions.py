from dmove.models.preparing.layer_use import layers_of  # noqa: F401, I001  # TEMP
from dmove.models.preparing.layer_use import split_variables  # noqa: F401  # TEMP
from dmove.models.preparing.time_varying import TimeBins as Bins  # noqa: F401  # TEMP
from dmove.models.preparing.time_varying import TimeVaryingCovariates as Occasions  # noqa: F401  # TEMP
from dmove.models.preparing.time_varying import binning_notes  # noqa: F401  # TEMP
