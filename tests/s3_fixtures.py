"""Fixtures for tests on a real S3 server. A module gets them with `pytest_plugins = ["s3_fixtures"]`."""

import uuid

import fsspec
import pytest
from services import s3_server


@pytest.fixture(scope="module")
def s3_gateway(tmp_path_factory):
    """Yield the gateway to a server that lasts as long as the module."""
    with s3_server(tmp_path_factory.mktemp("s3")) as gateway:
        yield gateway


@pytest.fixture
def s3(s3_gateway):
    """Yield that gateway, and afterwards let it forbid nothing."""
    yield s3_gateway
    s3_gateway.forbids = lambda method, path: False


@pytest.fixture
def s3_files(s3):
    """Return the server as a file system that caches no listing."""
    return fsspec.filesystem("s3", use_listings_cache=False)


@pytest.fixture
def s3_out(s3):
    """Return a new address for a run."""
    return f"s3://bucket/{uuid.uuid4().hex}.zarr"
