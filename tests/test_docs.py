"""The Python in the README and the manual runs, each page from top to bottom."""

import re
import runpy
from decimal import Decimal
from itertools import zip_longest

import pytest
from helpers import ROOT

outputs = runpy.run_path(str(ROOT / "docs" / "outputs.py"))
PAGES = {page.name: page for page in outputs["PAGES"] if "```python" in page.read_text("utf-8")}
# In steps of the last digit shown. Rounding gives one; these pages print a nearly flat maximum.
STEPS = {"study-house-prices.md": 3}

PRINTED = re.compile(r"```python\n((?:(?!```).)*)```\n\n```text\n(.*?)```", re.DOTALL)
DECIMAL = re.compile(r"(?<![\w.])-?\d+(?:\.\d+(?:e[-+]\d+)?|e[-+]\d+)")
TOKEN = re.compile(rf"{DECIMAL.pattern}|\w+|\S")


def outline(text):
    """The kinds of block in order, and the warnings."""
    return re.findall(r"^(?:```\w+|!\[.*\]|\w+Warning)", text, re.MULTILINE)


def tokens(printed):
    """Words and numbers, without the layout, and without what the search leaves to chance."""
    printed = re.sub(r"(?i)(reached by:?) +\d+( of \d+)?", r"\1", printed)
    printed = re.sub(r"(?m)^.* brief$", lambda row: DECIMAL.sub("#", row[0]), printed)
    return TOKEN.findall(re.sub(r"([-=])\1{3,}", r"\1", printed))


def last_digit(number):
    """What it was rounded to. Prices are rounded to thousands, and printed as 217000.0."""
    return 1000.0 if number.endswith("000.0") else 10.0 ** Decimal(number).as_tuple().exponent


def agree(shown, fresh, steps, has_likelihoods):
    """Words and counts exactly; other numbers as nearly as two climbs to one maximum end."""
    if not (DECIMAL.fullmatch(shown) and DECIMAL.fullmatch(fresh)):
        return shown == fresh
    noise = abs(float(fresh)) * (0.05 if "e-" in fresh else 0.001)  # a far tail magnifies it
    if has_likelihoods:  # their size says nothing of their precision
        noise = min(noise, 0.1)
    rounding = steps * min(last_digit(shown), last_digit(fresh))
    return abs(float(shown) - float(fresh)) <= 1.001 * rounding + noise


def stale(shown, fresh, steps=1):
    """The pairs of words or numbers in which two copies of a page differ."""
    return [
        pair
        for (code, old), (_, new) in zip(
            PRINTED.findall(shown), PRINTED.findall(fresh), strict=True
        )
        for pair in zip_longest(tokens(old), tokens(new), fillvalue="")
        if not agree(*pair, steps, re.search(r"(?i)\b(llf|loglike|bic)\b", code + new))
    ]


@pytest.mark.parametrize("name", PAGES)
def test_a_page_gives_the_outputs_and_warnings_that_it_shows(name, tmp_path):
    fresh = outputs["with_outputs"](PAGES[name], tmp_path)
    assert "```text" in fresh
    assert outline(fresh) == outline(PAGES[name].read_text("utf-8"))
    found = stale(PAGES[name].read_text("utf-8"), fresh, STEPS.get(name, 1))
    assert not found, f"Refresh {name} with docs/outputs.py, and check its prose."


@pytest.mark.parametrize(
    ("shown", "fresh", "is_stale"),
    [
        ("x  0.75", "x 0.76", False),
        ("x 0.75", "x 0.77", True),
        ("x 0.75", "x -0.75", True),
        ("x 0.75", "x NaN", True),
        ("x 0.75", "z 0.75", True),
        ("x 0.75", "x 0.75 0.1", True),
        ("-0.00", "0.00", False),
        ("1132.214", "1132.006", False),
        ("217000.0", "218000.0", False),
        ("217000.0", "219000.0", True),
        ("llf -43475.6", "llf -43475.7", False),
        ("llf -43475.6", "llf -43476.6", True),
        ("p = 1e-15", "p = 9e-16", False),
        ("p = 1e-15", "p = 1e-13", True),
        ("94 rows", "95 rows", True),
        ("Reached by: 2 of 2 searches", "Reached by: 3 of 4 searches", False),
        ("3 -1399.8 12 brief", "3 -1397.5 12 brief", False),
        ("3 -1399.8 12 full", "3 -1397.5 12 full", True),
    ],
)
def test_noise_is_told_from_a_stale_output(shown, fresh, is_stale):
    page = "```python\nprint(it)\n```\n\n```text\n{}\n```\n"
    assert bool(stale(page.format(shown), page.format(fresh))) == is_stale


def test_old_output_is_replaced_and_a_figure_needs_its_picture(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint(1 + 1)\n```\n\n```text\n3\n```\n\nWords.\n")
    assert outputs["with_outputs"](page, tmp_path) == page.read_text().replace("3", "2")
    page.write_text("```python\nimport matplotlib.pyplot as plt\nplt.figure()\n```\n")
    with pytest.raises(ValueError, match="one picture for each figure"):
        outputs["with_outputs"](page, tmp_path)
