"""Runs docs/tutorial.md. As a script, it also writes the present output and figures into that page.

PYTHONPATH=tests python tests/project/tutorial.py
"""

import contextlib
import io
import os
import re
import shlex
import tempfile
from pathlib import Path

from helpers import run, warning_of
from PIL import Image

PAGE = Path(__file__).resolve().parents[2] / "docs/tutorial.md"
TEXT = PAGE.read_text(encoding="utf-8")
BLOCK = re.compile(r"(?ms)^```(sh|python|text)\n(.*?)^```")
RESULT = re.compile(r"\d+[.,]\d+")  # Plain whole numbers are settings, such as the 95 of an interval.
QUOTE = re.compile(r"(?m)^> .*")
# The page explains the grey cells of its map, and the noise of its simulations.
WARNINGS = ("doubtful-map-cells", "map-noise-exceeds-sd")
FIGURE_PIXELS = 900
FIGURE_COLOURS = 256


def wording(line):
    """A line without its numbers, whose last digits differ between machines."""
    return re.sub(r"-?\d+([.,]\d+)*", "#", line).split()


def output_of(language, code, names, may_warn=()):
    """Run a page's block, and return what it printed. It may give only the warnings with these codes."""
    if language == "python":
        with contextlib.redirect_stdout(io.StringIO()) as printed, warning_of(maybe=may_warn):
            exec(code, names)
        return printed.getvalue()
    output = ""
    for program, *arguments in map(shlex.split, code.replace("\\\n", "").splitlines()):
        if program == "cd":
            os.chdir(*arguments)
        else:
            output += run(*arguments, may_warn=may_warn).output
    return output


def excerpt(shown, output):
    """The lines of `output` that the page shows, in their order. Blank lines and `...` stand for what it leaves out."""
    rest, found = iter(output.splitlines()), []
    for line in shown.splitlines():
        same = line if line in ("", "...") else next((each for each in rest if wording(each) == wording(line)), None)
        assert same is not None, f"The tutorial shows {line!r}, but the output is:\n{output}"
        found.append(same.rstrip() + "\n")
    return "".join(found)


def shown_numbers(page):
    """Those that the results may quote. The table of coefficients is left out, since it matches many by chance."""
    blocks = [code for language, code in BLOCK.findall(page) if language == "text" and "R-hat" not in code]
    return RESULT.findall("".join(blocks))


def quoted_numbers(page):
    return RESULT.findall(" ".join(QUOTE.findall(page)))


def requoted(old, new):
    """The page `new`, with a paragraph of results that follows its output. It must quote numbers in the order shown."""
    pairs, now = zip(shown_numbers(old)[::-1], shown_numbers(new)[::-1], strict=True), []
    for number in reversed(quoted_numbers(old)):
        now.append(next((present for then, present in pairs if then == number), None))
        assert now[-1], f"The paragraph of results quotes {number}, which the output does not show in that place."
    return QUOTE.sub(lambda line: RESULT.sub(lambda _: now.pop(), line[0]), new)


def follow(page):
    """Do what the page says in the working folder. Returns the page with the real output, and all that was printed."""
    names, outputs = {}, []

    def updated(block):
        language, code = block.groups()
        if language == "text":
            return f"```text\n{excerpt(code, outputs[-1])}```"
        outputs.append(output_of(language, code, names, WARNINGS))
        return block[0]

    return requoted(page, BLOCK.sub(updated, page)), outputs


def figures():
    return [PAGE.parent / name for name in re.findall(r"!\[.*?\]\((.*?)\)", TEXT)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        PAGE.write_text(follow(TEXT)[0], encoding="utf-8")
        for figure in figures():
            with Image.open(figure.name) as image:
                image.thumbnail((FIGURE_PIXELS, FIGURE_PIXELS), Image.Resampling.LANCZOS)
                image.convert("RGB").quantize(FIGURE_COLOURS, Image.Quantize.FASTOCTREE).save(figure, optimize=True)
