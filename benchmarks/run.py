"""Run the benchmarks and the simulation study, and print their tables as Markdown.

    python benchmarks/run.py [PART ...] [--data FOLDER] [--beside CHECKOUT] [--rounds N] [--write]

With no part, all are run. docs/benchmarks.md says which files the folder may hold.
"""

import argparse
import re
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import accuracy
import advice
import after_fit
import areas
import checks
import classes
import first_fit
import groups
import intercept
import loops
import related
import row_weights
import scale
import seeds
import slopes
import speed
import study
import survey

from lmmformula import LmmWarning

ROOT = Path(__file__).resolve().parents[1]


def markdown(rows: Iterable[dict]) -> Iterator[str]:
    for number, row in enumerate(rows):
        if number == 0:
            yield "| " + " | ".join(row) + " |"
            yield "|---" * len(row) + "|"
        yield "| " + " | ".join(map(str, row.values())) + " |"


def write(part: str, lines: list[str]) -> None:
    """Replace the table that follows the part's mark in the manual."""
    mark = f"<!-- part: {part} -->\n\n"
    for page in (ROOT / "docs").glob("*.md"):
        before, found, after = page.read_text(encoding="utf-8").partition(mark)
        if found:
            after = re.sub(r"\A(\|.*\n)*\n*", "", after)
            after = after and "\n" + after
            page.write_text(before + mark + "\n".join(lines) + "\n" + after, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    parser.add_argument("--beside", type=Path, help="another checkout, for the part compile")
    parser.add_argument("--rounds", type=int, default=3, help="of the part compile")
    parser.add_argument("--write", action="store_true", help="put the tables into the manual too")
    arguments = parser.parse_args()
    parts = {
        "seeds": partial(seeds.agreement, arguments.data),
        "global-seeds": partial(seeds.pooled_agreement, arguments.data),
        "flexmix": partial(speed.against_flexmix, arguments.data),
        "panel": partial(advice.panel, arguments.data),
        "frequencies": advice.frequencies,
        "false-alarms": checks.false_alarms,
        "detection": checks.detection,
        "check-speed": partial(checks.speed, arguments.data),
        "cores": partial(speed.cores, arguments.data),
        "scale": partial(scale.fits, scale.PLAIN),
        "predict": scale.predictions,
        "compile": partial(first_fit.cold_and_warm, arguments.beside, arguments.rounds),
        "held-out": partial(accuracy.held_out, arguments.data),
        "coverage": accuracy.coverage,
        "after-fit": after_fit.coverage,
        "survey": survey.coverage,
        "weights-census": partial(row_weights.census, arguments.data),
        "weights-coverage": row_weights.coverage,
        "weights-speed": partial(row_weights.speed, arguments.data),
        "weights-scale": row_weights.large,
        "areas": areas.coverage,
        "areas-error": areas.monte_carlo_error,
        "areas-speed": partial(areas.speed, arguments.data),
        "intercept-maxima": partial(intercept.maxima, arguments.data),
        "intercept-seeds": partial(intercept.agreement, arguments.data),
        "intercept-loops": partial(loops.comparison, arguments.data),
        "intercept-flexmix": partial(intercept.against_flexmix, arguments.data),
        "intercept-scale": partial(scale.fits, scale.WITH_INTERCEPT),
        "intercept-coverage": intercept.coverage,
        "intercept-choice": intercept.choice,
        "slopes-held-out": partial(slopes.held_out, arguments.data),
        "slopes-flexmix": partial(slopes.against_flexmix, arguments.data),
        "slopes-growth": partial(slopes.growth, arguments.data),
        "slopes-scale": partial(scale.fits, scale.WITH_SLOPES),
        "slopes-coverage": slopes.coverage,
        "slopes-choice": slopes.choice,
        "groups-coverage": groups.coverage,
        "groups-census": partial(groups.census, arguments.data),
        "groups-speed": partial(groups.speed, arguments.data),
        "related-held-out": partial(related.held_out, arguments.data),
        "related-census": partial(related.two_stage, arguments.data),
        "related-coverage": related.coverage,
        "related-speed": partial(related.speed, arguments.data),
        "related-scale": related.at_scale,
        "classes": classes.correction,
        "effects": classes.effects,
        "classic": partial(speed.against_classic, arguments.data),
        "study-mise": partial(study.table, "mise"),
        "study-covariate": partial(study.table, "covariate"),
        "study-selection": partial(study.table, "selection"),
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part {unknown.pop()!r}; choose from {', '.join(parts)}")
    warnings.simplefilter("ignore", LmmWarning)
    for name in arguments.parts or parts:
        print(f"\n## {name}\n")
        lines = []
        for line in markdown(parts[name]()):
            print(line, flush=True)
            lines.append(line)
        if arguments.write:
            write(name, lines)
        if arguments.write and name == "study-mise":
            study.copy_figures(ROOT / "docs" / "figures")


if __name__ == "__main__":
    main()
