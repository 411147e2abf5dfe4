"""The scripts in examples/, and the reader of spreadsheets' files."""

import runpy
import subprocess
import sys

import pandas as pd
import pytest
from helpers import ROOT

from lmmformula import datasets

spreadsheet = runpy.run_path(str(ROOT / "examples" / "spreadsheet.py"))
LAND = datasets.simulate_land_prices(12).assign(
    station=lambda d: d.station.str.replace("station", "渋谷ヶ丘")
)
NUMERIC = ["price", "far", "walk", "T_std"]
CSV = LAND.to_csv(index=False, lineterminator="\n")


def run(name, *arguments, cwd):
    command = [sys.executable, str(ROOT / "examples" / name), *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sacramento.py", "a new zip code"),
        ("wage_panel.py", "Component 3"),
        ("counts.py", "Component 2"),
    ],
)
def test_scripts_run_without_a_warning(name, expected, tmp_path):
    done = run(name, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "") and expected in done.stdout


def test_land_prices(tmp_path):
    done = run("land_prices.py", "--max-components", "4", cwd=tmp_path)
    assert done.returncode == 0 and "\n3 * " in done.stdout
    assert len(list(tmp_path.glob("output/land_prices/*.png"))) == 4
    (tmp_path / "bad.csv").write_text("a,b\n1,2\n")
    assert run("land_prices.py", "bad.csv", cwd=tmp_path).stderr.startswith("error: No line")


def test_the_quick_study_resumes(tmp_path):
    first = run("simulation_study.py", "--quick", "--jobs", "1", cwd=tmp_path)
    assert first.returncode == 0 and len(list(tmp_path.glob("output/*/scenario?.png"))) == 3
    next(tmp_path.glob("output/*/draws/*.csv")).unlink()
    second = run("simulation_study.py", "--quick", "--jobs", "1", cwd=tmp_path)
    assert second.stdout == first.stdout.replace("0 of 6", "5 of 6")


@pytest.mark.parametrize(
    "raw",
    [
        *(
            CSV.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp932")
        ),
        LAND.to_csv(sep=";", decimal=",", index=False).encode(),
        LAND.to_csv(decimal=",", index=False).encode(),
        LAND.to_csv(sep="\t", lineterminator="\r\n").encode("utf-16"),
        ("Land prices, 2022\n\n" + CSV.replace("\n", "\n,,,,,,\n\n", 3)).encode(),
    ],
    ids=range(9),
)
def test_files_as_spreadsheets_save_them(raw, tmp_path):
    (tmp_path / "file.csv").write_bytes(raw)
    found = spreadsheet["read"](tmp_path / "file.csv", NUMERIC, ["station"])
    pd.testing.assert_frame_equal(found, LAND[[*NUMERIC, "station"]], check_dtype=False)


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        ("price;station\n1,5;Château d'Eau\n".encode("cp1252"), "--encoding"),
        (b'price,station\n"1,200",a\n', "thousands or decimals"),
        (b'price,station\n"1,200",a\n2.5,b\n', "Line 2: price is '1,200'"),
        (b"price,station\n1,5,a\n", "Line 2 has 3 cells"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_ambiguous_files_are_refused(raw, message, tmp_path):
    (tmp_path / "file.csv").write_bytes(raw)
    with pytest.raises(ValueError, match=message):
        spreadsheet["read"](tmp_path / "file.csv", ["price"], ["station"])
