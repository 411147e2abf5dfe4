"""The Python in the README and the manual runs, each page from top to bottom."""

import re

import matplotlib.pyplot as plt
import pytest
from conftest import ROOT

PAGES = {
    path.name: code
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (code := "\n".join(re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)))
}


@pytest.mark.parametrize("page", PAGES)
def test_page_runs_and_prints(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(PAGES[page], page, "exec"), {"__name__": "__main__"})
    plt.close("all")
    assert capsys.readouterr().out
