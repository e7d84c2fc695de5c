"""The deployment files. Those that cannot be run without Docker or Kubernetes are held to their schemas."""

import os
import shutil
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
    tags = [each["image"] for each in compose["services"].values() if "build" in each and "image" in each]
    assert len(tags) == len(set(tags))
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


def make_certificates(folder, refused):
    """With an openssl that lacks the options that match a pattern."""
    shim = folder / "openssl"
    refusal = f'case "$*" in {refused}) echo "unknown option" >&2; exit 1;; esac'
    shim.write_text(f'#!/bin/sh\n{refusal}\nexec {shutil.which("openssl")} "$@"')
    shim.chmod(0o755)
    environment = os.environ | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
    command = [DEPLOY / "make-certificates.sh", folder / "tls"]
    return subprocess.run(command, capture_output=True, text=True, env=environment)


def test_certificates_need_no_option_of_openssl_3_and_pass_a_strict_check(tmp_path):
    assert make_certificates(tmp_path, "req*-CA*|*-addext*|*-noenc*").returncode == 0
    assert {each.name for each in (tmp_path / "tls").iterdir()} == {
        "authority.pem",
        "member.pem",
        "member.key",
        "dask.yaml",
    }
    check = ["openssl", "verify", "-x509_strict", "-CAfile", "authority.pem", "member.pem"]
    assert subprocess.run(check, cwd=tmp_path / "tls", capture_output=True, text=True).stdout == "member.pem: OK\n"


def test_a_failure_of_openssl_is_shown(tmp_path):
    done = make_certificates(tmp_path, "x509*")
    assert (done.returncode, done.stderr) == (1, "openssl x509 failed:\nunknown option\n")
    assert not (tmp_path / "tls/authority.key").exists()
