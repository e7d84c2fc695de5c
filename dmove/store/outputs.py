"""Write the files that users ask for. Each appears whole or not at all, and replaces only what they allow."""

import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from dmove.common.errors import InputError

from . import inputs
from .addresses import Address, absolute, filesystem, is_remote, redacted
from .faults import explaining_write_errors
from .retries import retry, retry_while_in_use

HEAD_BYTES = 4096  # How much of an existing file is read to tell whether dmove wrote it.


@contextmanager
def writing(out: Address, overwrite: bool, is_ours: Callable[[bytes], bool] = lambda head: False) -> Iterator[Path]:
    """Yield a local path to write to, and move that file to `out` when the block ends without an error.

    Args:
        out: The path or URL of the finished file.
        overwrite: Whether any file at `out` may be replaced.
        is_ours: This tells from a file's first bytes that it may be replaced unasked.
    """
    address = absolute(out)
    files, path = filesystem(address)
    with explaining_write_errors(out):
        try:
            existing = inputs.file_info(address)
        except FileNotFoundError:
            existing = None
        if existing and existing["type"] == "directory":
            raise InputError(f"{redacted(out)} is a folder. Give --out a file's name.", code="output-is-folder")
        if existing and not overwrite:
            head = files.cat_file(path, start=0, end=HEAD_BYTES)
            if not is_ours(head):
                raise InputError(
                    f"{redacted(out)} exists. Choose another --out, or give --overwrite.", code="output-exists"
                )
        folder = _make_working_folder(address, path)
    try:
        partial = folder / Path(path).name
        yield partial
        with explaining_write_errors(out):
            if is_remote(address):
                retry(files.put_file)(str(partial), path)
            else:
                retry_while_in_use(partial.replace)(path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _make_working_folder(address: str, path: str) -> Path:
    name = f".dmove-{uuid.uuid4().hex[:12]}"
    if is_remote(address):
        folder = Path(tempfile.gettempdir(), name)
        folder.mkdir(0o700, parents=True)
    else:
        # On Windows a file that was made in one of tempfile's folders stays private to its owner when it is moved.
        folder = Path(path).parent / name
        folder.mkdir(parents=True)
    return folder
