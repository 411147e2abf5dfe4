"""The Python in the README and the manual runs, each page from top to bottom."""

import re
import runpy

import pytest
from helpers import ROOT

outputs = runpy.run_path(str(ROOT / "docs" / "outputs.py"))
PAGES = {page.name: page for page in outputs["PAGES"] if "```python" in page.read_text("utf-8")}


def outline(text):
    """The kinds of block in order, and the warnings. Last digits differ between processors."""
    return re.findall(r"^(?:```\w+|!\[.*\]|\w+Warning)", text, re.MULTILINE)


@pytest.mark.parametrize("name", PAGES)
def test_a_page_gives_the_outputs_and_warnings_that_it_shows(name, tmp_path):
    fresh = outputs["with_outputs"](PAGES[name], tmp_path)
    assert "```text" in fresh
    assert outline(fresh) == outline(PAGES[name].read_text("utf-8"))


def test_old_output_is_replaced_and_a_figure_needs_its_picture(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nprint(1 + 1)\n```\n\n```text\n3\n```\n\nWords.\n")
    assert outputs["with_outputs"](page, tmp_path) == page.read_text().replace("3", "2")
    page.write_text("```python\nimport matplotlib.pyplot as plt\nplt.figure()\n```\n")
    with pytest.raises(ValueError, match="one picture for each figure"):
        outputs["with_outputs"](page, tmp_path)
