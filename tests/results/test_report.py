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
from dmove.results.report.trust import validation_failures

QUIET_FLAGS = [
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
    """A headless Chromium that can resolve no host."""
    binary = shutil.which("chromium") or shutil.which("google-chrome")
    driver = shutil.which("chromedriver")
    if not (binary and driver):
        assert not os.environ.get("CI"), "the gate must have a browser"
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = [*QUIET_FLAGS, "--host-resolver-rules=MAP * ~NOTFOUND", "--window-size=1100,800"]
    if os.geteuid() == 0:
        flags.append("--no-sandbox")
    for flag in flags:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def page_text(browser, path):
    """Open a report and return its text. It must load with no error and no request, and fit the window."""
    browser.get(path.as_uri())
    assert browser.get_log("browser") == []
    assert browser.execute_script("return [...document.images].every((image) => image.naturalWidth > 300)")
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
    return browser.find_element(By.TAG_NAME, "body").text


def picture_titles(browser):
    """Return the titles of the open page's figures."""
    return [image.get_attribute("alt") for image in browser.find_elements(By.TAG_NAME, "img")]


def test_it_opens_with_the_verdict_and_findings_and_users_text_stays_text(browser, study, tmp_path):
    ids = ["<script>document.title='x'</script>", "<b>&amp;", "$\\frac{", "_a", "{{ 7 * 7 }}", "鹿"]
    fixes = study.fixes.assign(id=np.repeat(ids, 100))
    fix_without_position = pd.DataFrame({"id": [ids[1]]})
    study.write(pd.concat([fixes, fix_without_position]))
    run(*study.command("--prior", "paper", formula="elev + I(cover < 15)"))
    run("report", study.out, "--out", tmp_path / "report.html")
    text = page_text(browser, tmp_path / "report.html")
    assert browser.title == "Resource selection"
    verdict_at = text.index("can be trusted")
    findings_at = text.index("as likely to be used")
    plots_at = text.index("The population and its animals")
    assert verdict_at < findings_at < plots_at
    for expected in [*ids, "I(cover < 15)", "1 no position", "Wishart", "Environmetrics"]:
        assert expected in text
    assert "Huang" not in text
    assert "Where the animals were" in picture_titles(browser)

    run("report", study.out, "--out", tmp_path / "report.html", "--no-locations")
    page_text(browser, tmp_path / "report.html")
    assert not {"Map", "Where the animals were"} & set(picture_titles(browser))
    source = re.sub(r"base64,[^\"]*", "", (tmp_path / "report.html").read_text())
    for secret in ("32633", "UTM", str(tmp_path)):
        assert secret not in source
    run("report", study.out, "--out", study.tracks, error="output-exists")


@pytest.mark.slow
def test_it_shows_the_map_and_a_validation_of_the_present_result_only(browser, study, tmp_path):
    def page(*options):
        run("report", study.out, "--out", tmp_path / "report.html", *options)
        return page_text(browser, tmp_path / "report.html")

    run(*study.command(formula="I(cover == 20)"))  # The animals pay it no heed.
    scores = table(run("validate", study.out, "--format", "csv").stdout)
    text = page()
    failure = f"maps may mislead (median boyce {scores['boyce'].median():.2f})"
    assert text.index(failure) < text.index("No clear")
    assert {"Map", "Each animal, predicted from the others"} <= set(picture_titles(browser))
    assert f"Mean over animals: boyce {scores['boyce'].mean():.2f}" in text
    one_odd_animal = scores.assign(boyce=[-0.1, 0.9, 0.9, 0.9, 0.9, 0.9], calibration=1)
    (failure,) = validation_failures(one_odd_animal)
    assert failure == "Validation: the others predict A0 no better than chance (boyce of 0 or less)."

    run(*study.command("--overwrite"))
    assert "boyce" not in page()

    stored_validation = Path(study.out, "validation")
    shutil.rmtree(stored_validation)
    stored_validation.touch()  # Nothing can be written there now, even by root.
    assert "validation-not-kept" in run("validate", study.out).said
    assert "boyce" in page("--validate", "--no-locations")
    assert "Map" not in picture_titles(browser)


def test_an_unconverged_run_states_no_findings(browser, study, tmp_path):
    run(*study.command("--draws", "30"), status=3, warns=["not-converged"])
    run("report", study.out, "--out", tmp_path / "report.html", status=3, warns=["not-converged"])
    assert "Do not use these results" in page_text(browser, tmp_path / "report.html")
    assert not browser.find_elements(By.TAG_NAME, "dd")


def test_500_animals_stay_usable(browser, client, tmp_path):
    rng = np.random.default_rng(0)
    draws = {}
    for number in range(500):
        slope = rng.normal(1, 1)
        draws[f"deer {number}"] = dmove.Draws({"elev": rng.normal(slope, 0.1, 3000)}, "flat")
    dmove.pool(draws, client=client).report(tmp_path / "report.html")
    assert len(page_text(browser, tmp_path / "report.html").splitlines()) < 100
    assert browser.execute_script("return document.body.scrollHeight") < 6000
    assert (tmp_path / "report.html").stat().st_size < 3e6
    section = browser.find_element(By.XPATH, "//details[contains(summary, 'coefficients (500 rows)')]")
    section.find_element(By.TAG_NAME, "summary").click()
    section.find_element(By.TAG_NAME, "input").send_keys("DEER 499")
    visible_rows = section.find_elements(By.CSS_SELECTOR, "tbody tr:not([hidden])")
    assert [row.text.split()[1] for row in visible_rows] == ["499"]
