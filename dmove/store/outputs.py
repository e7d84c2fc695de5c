"""Files that users ask for. Each appears whole or not at all, and replaces only what they allow."""

import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dmove.common.errors import InputError

from . import inputs, storage
from .faults import explained_write, insisting

HEAD_BYTES = 4096


@contextmanager
def writing(
    out: storage.Address, overwrite: bool, is_ours: Callable[[bytes], bool] = lambda head: False
) -> Iterator[Path]:
    """A local path to write to. `is_ours` tells from a file's first bytes that it may be replaced unasked."""
    address = storage.absolute(out)
    files, path = storage.filesystem(address)
    is_remote = storage.is_remote(address)
    with explained_write(out):
        found = None
        with suppress(FileNotFoundError):
            found = inputs.details(address)
        if found and found["type"] == "directory":
            raise InputError(f"{storage.shown(out)} is a folder. Give --out a file's name.")
        if found and not overwrite and not is_ours(files.cat_file(path, start=0, end=HEAD_BYTES)):
            raise InputError(f"{storage.shown(out)} exists. Choose another --out, or give --overwrite.")
        # On Windows a file that was made in one of tempfile's folders stays private to its owner when it is moved.
        folder = Path(tempfile.gettempdir() if is_remote else Path(path).parent, f".dmove-{uuid.uuid4().hex[:12]}")
        folder.mkdir(0o700 if is_remote else 0o777, parents=True)
    try:
        partial = folder / Path(path).name
        yield partial
        with explained_write(out):
            if is_remote:
                storage.patient(files.put_file)(str(partial), path)
            else:
                insisting(partial.replace)(path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
