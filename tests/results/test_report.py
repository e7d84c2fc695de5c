"""The report, in a real browser."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import run, table
from selenium import webdriver
from selenium.webdriver.common.by import By

import dmove
from dmove.results.report.validated import misfits

QUIET = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    binary, driver = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not (binary and driver):
        assert not os.environ.get("CI"), "the gate must have a browser"
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in [
        *QUIET,
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--window-size=1100,800",
        *(["--no-sandbox"] * (os.geteuid() == 0)),
    ]:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def show(browser, path):
    browser.get(path.as_uri())
    assert browser.get_log("browser") == []
    assert browser.execute_script("return [...document.images].every((image) => image.naturalWidth > 300)")
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    return browser.find_element(By.TAG_NAME, "body").text


def pictures(browser):
    return [image.get_attribute("alt") for image in browser.find_elements(By.TAG_NAME, "img")]


def test_it_opens_with_the_verdict_and_findings_and_users_text_stays_text(browser, study, tmp_path):
    ids = ["<script>document.title='x'</script>", "<b>&amp;", "$\\frac{", "_a", "{{ 7 * 7 }}", "鹿"]
    study.write(pd.concat([study.fixes.assign(id=np.repeat(ids, 100)), pd.DataFrame({"id": [ids[1]]})]))
    run(*study.command("--prior", "paper", formula="elev + I(cover < 15)"))
    run("report", study.out, "--out", tmp_path / "report.html")
    text = show(browser, tmp_path / "report.html")
    assert browser.title == "Resource selection"
    assert (
        text.index("can be trusted") < text.index("as likely to be used") < text.index("The population and its animals")
    )
    assert all(each in text for each in [*ids, "I(cover < 15)", "1 no position", "Wishart", "Environmetrics"])
    assert "Huang" not in text
    assert "Where the animals were" in pictures(browser)

    run("report", study.out, "--out", tmp_path / "report.html", "--no-locations")
    show(browser, tmp_path / "report.html")
    assert not {"Map", "Where the animals were"} & set(pictures(browser))
    source = re.sub(r"base64,[^\"]*", "", (tmp_path / "report.html").read_text())
    assert not any(secret in source for secret in ("32633", "UTM", str(tmp_path)))
    assert "exists" in run("report", study.out, "--out", study.tracks, status=2).stderr


@pytest.mark.slow
def test_it_shows_the_map_and_a_validation_of_the_present_result_only(browser, study, tmp_path):
    def page(*options):
        run("report", study.out, "--out", tmp_path / "report.html", *options)
        return show(browser, tmp_path / "report.html")

    run(*study.command(formula="I(cover == 20)"))  # The animals pay it no heed.
    scores = table(run("validate", study.out, "--format", "csv").stdout)
    text = page()
    assert text.index(f"maps may mislead (median boyce {scores['boyce'].median():.2f})") < text.index("No clear")
    assert {"Map", "Each animal, predicted from the others"} <= set(pictures(browser))
    assert f"Mean over animals: boyce {scores['boyce'].mean():.2f}" in text
    one_odd = scores.assign(boyce=[-0.1, *[0.9] * 5], calibration=1)
    assert list(misfits(one_odd)) == ["Validation: the others predict A0 no better than chance (boyce of 0 or less)."]

    run(*study.command("--overwrite"))
    assert "boyce" not in page()

    shutil.rmtree(kept := Path(study.out, "validation"))
    kept.touch()  # Nothing can be written there now, even by root.
    assert "is not kept" in run("validate", study.out).stderr
    assert "boyce" in page("--validate", "--no-locations")
    assert "Map" not in pictures(browser)


def test_an_unconverged_run_states_no_findings(browser, study, tmp_path):
    run(*study.command("--draws", "30"), status=3)
    run("report", study.out, "--out", tmp_path / "report.html", status=3)
    assert "Do not use these results" in show(browser, tmp_path / "report.html")
    assert not browser.find_elements(By.TAG_NAME, "dd")


def test_500_animals_stay_usable(browser, client, tmp_path):
    rng = np.random.default_rng(0)
    draws = {f"deer {n}": dmove.Draws({"elev": rng.normal(rng.normal(1, 1), 0.1, 3000)}, "flat") for n in range(500)}
    dmove.pool(draws, client=client).report(tmp_path / "report.html")
    assert len(show(browser, tmp_path / "report.html").splitlines()) < 100
    assert browser.execute_script("return document.body.scrollHeight") < 6000
    assert (tmp_path / "report.html").stat().st_size < 3e6
    section = browser.find_element(By.XPATH, "//details[contains(summary, 'coefficients (500 rows)')]")
    section.find_element(By.TAG_NAME, "summary").click()
    section.find_element(By.TAG_NAME, "input").send_keys("DEER 499")
    assert [row.text.split()[1] for row in section.find_elements(By.CSS_SELECTOR, "tbody tr:not([hidden])")] == ["499"]
