"""Runs and inputs on a real S3 server that is slow, public, or stingy with permissions; and gcsfs's refusals."""

import io
import json
import re

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr
from helpers import draws_of, run
from services import Website, wait_for

import dmove
from dmove.runs.store import RunStore
from dmove.store import inputs, storage

pytest_plugins = ["s3_fixtures"]
pytestmark = [
    pytest.mark.xdist_group("object stores"),
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"),
]


@pytest.fixture
def expected(study):
    run(*study.command())
    return draws_of(dmove.open(study.out))


@pytest.mark.slow
def test_an_animal_costs_few_requests(study, s3, s3_out, expected):
    def requests_of_each_animal(*options):
        s3.requests.clear()
        said = run(*study.command("--out", s3_out, "--workers", 1, *options)).said
        return sum(bool(re.search(r"animals(/|%2F)\w{32}", path)) for _, path in s3.requests) / 6, said

    assert requests_of_each_animal()[0] == 8
    assert np.array_equal(draws_of(dmove.open(s3_out)), expected)
    count, said = requests_of_each_animal()
    assert count == 3
    assert "6 of 6" in said["animals-reused"]
    assert requests_of_each_animal("--prior", "paper", "--overwrite")[0] == 6


def test_one_thread_waits_for_several_animals_at_once(study, s3, s3_out):
    run(*study.command("--out", s3_out))
    in_flight = set()

    def hold_labels_until_all_are_asked_for(method, path):
        if re.search(r"animals/\w{32}/zarr.json", path):
            in_flight.add(path)
            wait_for(lambda: len(in_flight) == 6, 20)

    s3.forbids = hold_labels_until_all_are_asked_for
    with dask.config.set({"dmove.store-patience": "0s"}):
        assert "6 of 6" in run(*study.command("--out", s3_out, "--workers", 1)).said["animals-reused"]


@pytest.mark.slow
def test_packed_animals_hold_the_same_arrays_and_their_damage_is_repaired(study, s3_files, s3_out, expected, tmp_path):
    run(*study.command("--out", s3_out))
    s3_files.get(s3_out, str(tmp_path / "copy"), recursive=True)
    remote = xr.open_datatree(tmp_path / "copy", engine="zarr", consolidated=False)
    local = xr.open_datatree(study.out, engine="zarr", consolidated=False)
    for key, group in local["animals"].children.items():
        remote_group = remote["animals"][key]
        arrays = dict(np.load(io.BytesIO(remote_group["packed"].to_numpy())))
        arrays["draws"] = remote_group["draws"]
        assert arrays.keys() == group.variables.keys()
        assert all(np.array_equal(arrays[name], group[name], equal_nan=True) for name in arrays)
    assert np.array_equal(draws_of(dmove.pool(dmove.open(tmp_path / "copy"))), expected)
    first, second = s3_files.glob(f"{s3_out}/animals/*/packed/c.0")[:2]
    s3_files.pipe(first, s3_files.cat(second))
    s3_files.rm(second)
    assert "4 of 6" in run(*study.command("--out", s3_out)).said["animals-reused"]
    assert np.array_equal(draws_of(dmove.pool(dmove.open(s3_out))), expected)


@pytest.mark.slow
def test_without_permission_to_delete_a_run_finishes_and_is_replaced(study, s3, s3_out, expected):
    s3.forbids = lambda method, path: method == "DELETE" or "?delete" in path
    run(*study.command("--out", s3_out, "--overwrite", formula="log(elev)"), error="term-not-finite")
    run(*study.command("--out", s3_out, "--seed", 1))
    run("cancel", s3_out, error="nothing-running")
    run(*study.command("--out", s3_out, "--overwrite"))
    assert json.loads(run("status", s3_out, "--format", "json").stdout)["state"] == "finished"
    assert np.array_equal(draws_of(dmove.open(s3_out)), expected)


def test_empty_folder_objects_do_not_block_out_but_a_file_does(study, s3_files, s3_out):
    def put(key, content=b""):
        s3_files.call_s3("put_object", Bucket="bucket", Key=s3_out.removeprefix("s3://bucket/") + key, Body=content)

    for key in ("/", "/animals/", "/grids/old/"):
        put(key)
    put("/grids/old/notes.txt", b"mine")
    run(*study.command("--out", s3_out), error="output-not-ours")
    s3_files.rm_file(f"{s3_out}/grids/old/notes.txt")
    run(*study.command("--out", s3_out))
    assert len(RunStore(s3_out).listed_animals()) == 6


@pytest.mark.slow
@pytest.mark.parametrize("has_keys", [True, False])
def test_inputs_that_may_be_read_but_not_listed(study, s3, s3_files, expected, monkeypatch, has_keys):
    """As S3 does then, the server refuses a missing key. Without keys, the bucket is read as a public one."""
    dmove.ingest(study.raster, study.folder / "grid.zarr")
    theirs = xr.open_zarr(study.folder / "grid.zarr", consolidated=False).drop_encoding()
    theirs.attrs = {}
    theirs.to_zarr(study.folder / "theirs.zarr", zarr_format=2, consolidated=True)
    public = set()
    for file in study.folder.rglob("*"):
        key = f"/bucket/in/{file.relative_to(study.folder)}"
        if file.is_file() and "run.zarr" not in key:
            public.add(key)
            s3_files.pipe_file(key, file.read_bytes(), ACL="public-read")
    s3.forbids = lambda method, path: path not in public
    if not has_keys:
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
        monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    type(s3_files).clear_instance_cache()
    try:
        options = ["fit", "rsf", "s3://bucket/in/tracks.csv", "--formula", "elev", "--domain", "raster", "--out"]
        for option, name in [("--raster", "habitat.tif"), ("--grid", "grid.zarr"), ("--raster", "theirs.zarr")]:
            run(*options, study.folder / f"from-{name}", option, f"s3://bucket/in/{name}")
            assert np.array_equal(draws_of(dmove.open(study.folder / f"from-{name}")), expected)
        assert "credentials" in run("tracks", "s3://bucket/in/private.csv", error="read-refused").stderr
    finally:
        type(s3_files).clear_instance_cache()


@pytest.mark.slow
def test_listings_go_past_a_thousand_keys(s3_out):
    names = [f"{number:04}" for number in range(1100)]
    storage.put(s3_out, {f"{name}/a.csv": b"x" for name in names})
    assert storage.children(s3_out) == names
    assert len(inputs.expand_pattern(f"{s3_out}/*/a.csv")) == 1100
    storage.remove(s3_out)
    assert storage.is_vacant(s3_out)


@pytest.mark.parametrize("status", [401, 403])
def test_a_refusal_by_google_is_not_waited_out(tmp_path, monkeypatch, status):
    with Website(tmp_path) as site, dask.config.set({"dmove.store-patience": "3s"}):
        monkeypatch.setitem(fsspec.config.conf, "gs", {"token": "anon", "endpoint_url": site.url})
        site.answer = lambda request: status
        with pytest.raises(Exception, match=r"Forbidden|401"):
            storage.retry(storage.get)("gs://bucket/run.zarr", ["zarr.json"])
        assert len(site.asked) == len(set(site.asked))
        assert "credentials" in run("status", "gs://bucket/run.zarr", error="read-refused").stderr
        assert "credentials" in run("tracks", "gs://bucket/tracks.csv", error="read-refused").stderr
        site.shutdown()
