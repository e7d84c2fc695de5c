"""The built-in models' readers, looked up by the kind of model that a stored run names."""

from dmove.common.errors import InputError

from .ctds.reader import CtdsReader
from .fitted.reader import READERS, Reader
from .foreign.reader import CustomReader, DrawsReader
from .rsf.reader import RsfReader
from .ssf.reader import SsfReader
from .table.reader import TableReader

# Defining a reader is what makes it known. A stored run never causes an import, since anyone may have written it.
BUILT_IN = (RsfReader, SsfReader, CtdsReader, TableReader, DrawsReader, CustomReader)


def reader_of(kind: str) -> type[Reader]:
    """Return the class that reads stored runs of this kind of model."""
    if kind not in READERS:
        raise InputError(
            f"The run's model is {kind!r}, which this dmove does not know. Upgrade dmove, or from Python first import "
            "the module that defines that model.",
            code="unknown-model",
        )
    return READERS[kind]
