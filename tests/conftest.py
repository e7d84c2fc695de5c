import os
from pathlib import Path

import pytest
from helpers import Study, warning_of

import dmove
from dmove.runs import cluster

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("the public telemetry in ../shared is absent")
    return SHARED


@pytest.fixture(scope="module")
def client():
    """It ends with its module: an idle cluster's threads draw from `random`, which fails Hypothesis's tests."""
    with cluster.connect("threads", 2) as connected:
        yield connected


@pytest.fixture
def fit(client):
    """`dmove.fit` on the shared cluster. It must give the warnings with the codes in `warns`, and no false alarm."""

    def checked_fit(*arguments, warns=(), may_warn=(), **options):
        with warning_of(*warns, maybe=may_warn):
            return dmove.fit(*arguments, **{"client": client, **options})

    return checked_fit


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


@pytest.fixture(autouse=True, scope="session")
def no_real_credentials():
    """No test may find a real account, or ask a metadata service for one."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        del os.environ[name]
    os.environ.update(AWS_ACCESS_KEY_ID="test-key-id", AWS_SECRET_ACCESS_KEY="test-secret-value")
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_DEFAULT_REGION="us-east-1")
    os.environ.update(AWS_SHARED_CREDENTIALS_FILE=os.devnull, AWS_CONFIG_FILE=os.devnull)
    # With these features gcsfs asks Google's own servers about a bucket, whatever endpoint it is given.
    os.environ["GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT"] = "false"
