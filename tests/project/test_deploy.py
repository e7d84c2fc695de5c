"""The deployment files that cannot be run without Docker or Kubernetes, against their schemas."""

import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

DEPLOY = Path(__file__).parents[2] / "deploy"


def test_the_compose_file_is_valid_and_closed_to_the_outside():
    command = [
        sys.executable,
        "-m",
        "check_jsonschema",
        "--builtin-schema",
        "vendor.compose-spec",
        DEPLOY / "compose.yaml",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    compose = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
    assert compose["networks"] == {"cluster": {"internal": True}}
    assert all(
        service["networks"] == ["cluster"] and "ports" not in service for service in compose["services"].values()
    )


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_the_kubernetes_parts_are_valid_and_closed_to_the_outside():
    cluster, policy = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    scheduler, worker = cluster["spec"]["scheduler"], cluster["spec"]["worker"]

    def validate(kind, spec):
        kubernetes_validate.validate(
            {"apiVersion": "v1", "kind": kind, "metadata": {"name": "a"}, "spec": spec}, "1.33", strict=True
        )

    # The operator's schema refers to Kubernetes' own for these parts.
    for kind, spec in [("Pod", scheduler["spec"]), ("Pod", worker["spec"]), ("Service", scheduler["service"])]:
        validate(kind, spec)
    kubernetes_validate.validate(policy, "1.33", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        validate("Pod", worker["spec"] | {"container": []})
    assert scheduler["service"]["type"] == "ClusterIP"
    assert policy["spec"]["podSelector"]["matchLabels"] == {"dask.org/cluster-name": cluster["metadata"]["name"]}
