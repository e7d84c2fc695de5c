"""The manual's commands run, and its reference names everything."""

import re
import shlex
from pathlib import Path

import click
import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from helpers import CRS, LEFT, TOP, write_raster
from tutorial import output_of
from walks import field, ssf_walk

import dmove
from dmove.cli import main

ROOT = Path(__file__).parents[2]
# In the order in which one page uses another's files.
PAGES = [
    ROOT / f"docs/{name}.md"
    for name in (
        "your-data",
        "rasters",
        "derived-layers",
        "models",
        "time",
        "results",
        "simulation",
        "populations",
        "tables",
        "amt",
        "other-samplers",
        "stores",
        "reference",
    )
]
# By page, the warnings that its examples earn on these few animals, few paths and gappy collars.
WARNINGS = {
    "models": ["few-animals"],
    "simulation": ["animals-redrawn", "extrapolation", "map-mostly-noise", "steps-lost"],
    "other-samplers": ["few-animals"],
}
EVERYTHING = [ROOT / "README.md", *ROOT.glob("docs/*.md")]


def blocks(page, *languages):
    return re.findall(rf"(?ms)^```({'|'.join(languages)})\n(.*?)^```", page.read_text())


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def write_files():
    rng = np.random.default_rng(0)
    z = np.tanh(field(200, 3, rng))
    write_raster("dem.tif", 1000 + 300 * z)
    write_raster("landcover.tif", rng.choice([11, 41, 42], (50, 50)), transform=Affine(400, 0, LEFT, 0, -400, TOP))
    roads = shapely.linestrings([[(LEFT, TOP), (LEFT + 2e4, TOP - 2e4)], [(LEFT, TOP - 9e3), (LEFT + 2e4, TOP - 9e3)]])
    geopandas.GeoDataFrame({"type": ["primary", "trunk"]}, geometry=roads, crs=CRS).to_file("roads.gpkg")
    stands = [shapely.box(LEFT + x, TOP - 2e4, LEFT + x + 1000, TOP) for x in range(0, 20_000, 1000)]
    geopandas.GeoDataFrame({"kind": ["pine", "oak"] * 10}, geometry=stands, crs=CRS).to_file("stands.gpkg")
    Path("legend.csv").write_text("value,name\n11,Water\n41,Forest\n42,Forest\n")
    ids = [f"F{n:02}" for n in range(1, 7)]
    tracks = pd.concat([ssf_walk(each, z, 300, rng, 2, rng.uniform(0.2, 0.4), 0.2, rng.normal(1, 0.5)) for each in ids])
    tracks.to_csv("tracks.csv", index=False)
    tracks[(tracks["id"] < "F04") & (rng.random(len(tracks)) < 0.85)].to_csv("collars.csv", index=False)
    for date in pd.date_range("2020-01-01", periods=5, freq="7D"):
        write_raster(f"ndvi_{date:%Y-%m-%d}.tif", field(200, 3, rng))
    tracks[tracks["id"] < "F03"].assign(lc="3").to_csv("argos.csv", index=False)
    half_years = pd.to_timedelta(183 * (tracks.groupby("id").cumcount().to_numpy() // 101), unit="D")
    tracks.assign(time=tracks["time"] + half_years).to_csv("years.csv", index=False)
    Path("times.csv").write_text("animal,time\nF01,2020-01-05 12:30\n")
    pd.DataFrame({"id": ids, "sex": list("fmfmfm"), "age": [1, 5, 2, 8, 3, 4], "herd": list("aabbcc")}).to_csv(
        "animals.csv", index=False
    )
    steps = pd.DataFrame(
        {"id": np.repeat(ids, 500), "step_id_": np.arange(3000) // 5, "case_": np.arange(3000) % 5 == 0}
    )
    steps = steps.assign(
        sl_=rng.gamma(2, 1, 3000), ta_=rng.uniform(-3, 3, 3000), cover=rng.choice(["pine", "oak"], 3000)
    )
    steps.assign(elev=rng.normal(steps["case_"] * np.repeat(rng.random(6), 500))).to_csv("steps.csv", index=False)
    for name in ("f01-1", "f01-2", "f02-1", "f03-1"):
        pd.DataFrame(rng.normal(int(name[2]), 0.2, (4000, 2)), columns=["beta.1", "beta.2"]).to_csv(
            f"{name}.csv", index=False
        )


@pytest.mark.slow
def test_the_manual_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files()
    for page in PAGES:
        names = {}  # A page's Python may build on its earlier blocks.
        for language, code in blocks(page, "sh", "python"):
            output_of(language, code, names, WARNINGS.get(page.stem, ()))
    assert {"report.html", "map.tif", "paths.csv", "use.png"} < {path.name for path in tmp_path.iterdir()}


def test_commands_that_need_a_cluster_or_real_data_parse():
    lines = [
        line
        for page in EVERYTHING
        for _, code in blocks(page, "console")
        for line in code.replace("\\\n", "").splitlines()
    ]
    commands = [shlex.split(found[1]) for line in lines if (found := re.search(r"(?:^dmove|--rm client) (.*)", line))]
    assert len(commands) > 6
    for arguments in commands:
        command = main
        while isinstance(command, click.Group):
            command = command.commands[arguments.pop(0)]
        command.make_context("dmove", arguments)


def test_the_reference_names_every_option_and_public_name():
    text = (ROOT / "docs/reference.md").read_text()
    commands = [*main.commands.values(), *main.commands["fit"].commands.values()]
    options = {
        (each.secondary_opts or each.opts)[0]
        for command in commands
        for each in command.params
        if isinstance(each, click.Option)
    }
    names = {*dmove.__all__, *(name for name in dir(dmove.Fit) if not name.startswith("_"))} - {"__version__"}
    assert [name for name in sorted(options | names) if f"`{name}`" not in text] == []


def test_links_lead_somewhere():
    for page in EVERYTHING:
        for name, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            assert not heading or heading in anchors(target), f"{page.name}: {name}#{heading}"
