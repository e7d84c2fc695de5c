"""moto's S3 server, keeping each object in memory. Otherwise it reads a whole object for every range of it."""

import functools

from moto.s3.models import FakeKey
from moto.server import main

FakeKey.value = property(functools.cache(FakeKey.value.fget), FakeKey.value.fset)

if __name__ == "__main__":
    main()
