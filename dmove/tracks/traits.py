from dmove.tracks.animal_table import AnimalSource  # noqa: F401, I001  # TEMP
from dmove.tracks.animal_table import constant_columns  # noqa: F401  # TEMP
from dmove.tracks.animal_table import read_animal_table  # noqa: F401  # TEMP
