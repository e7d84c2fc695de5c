"""Files that users ask for. Each appears whole or not at all, and replaces only what they allow."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dmove.common.errors import InputError

from . import storage

HEAD_BYTES = 4096


@contextmanager
def writing(
    out: storage.Address, overwrite: bool, is_ours: Callable[[bytes], bool] = lambda head: False
) -> Iterator[Path]:
    """A local path to write to. `is_ours` tells from a file's first bytes that it may be replaced unasked."""
    address = storage.absolute(out)
    files, path = storage.filesystem(address)
    if files.isdir(path):
        raise InputError(f"{storage.shown(out)} is a folder. Give --out a file's name.")
    if files.exists(path) and not overwrite and not is_ours(files.cat_file(path, start=0, end=HEAD_BYTES)):
        raise InputError(f"{storage.shown(out)} exists. Choose another --out, or give --overwrite.")
    beside = None if storage.is_remote(address) else Path(path).parent
    try:
        if beside is not None:
            beside.mkdir(parents=True, exist_ok=True)
        folder = tempfile.TemporaryDirectory(prefix=".dmove-", dir=beside)
    except OSError as error:
        raise InputError(f"Cannot write to {storage.shown(out)}: {error}. Choose another --out.") from error
    with folder:
        partial = Path(folder.name, Path(path).name)
        yield partial
        if beside is None:
            storage.patient(files.put_file)(str(partial), path)
        else:
            partial.replace(path)
