"""Have glibc reuse freed memory.

Dask starts its workers with a setting under which every temporary array over 128 kB is mapped and faulted in anew, and
a fit then takes four times as long. The limits here are those that glibc reaches by itself without that setting.
"""

import ctypes
import functools
import platform

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # From malloc.h.
LARGEST_REUSED = 32 << 20


@functools.cache
def reuse_freed_memory() -> None:
    if platform.system() == "Linux" and hasattr(libc := ctypes.CDLL(None), "gnu_get_libc_version"):
        libc.mallopt(M_MMAP_THRESHOLD, LARGEST_REUSED)
        libc.mallopt(M_TRIM_THRESHOLD, 2 * LARGEST_REUSED)
