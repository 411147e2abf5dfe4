"""The README's example in a new process, with a cold cache and a warm one."""

import os
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]

# Follows the example, and prints where the package is and a digest of every bit of its numbers.
_REPORT = """
import hashlib, lmmformula
numbers = (results.params, results.cov_params(), results.llf, table)
digest = hashlib.sha256(b"".join(np.asarray(part, float).tobytes() for part in numbers))
print(lmmformula.__file__, digest.hexdigest(), sep="\\n")
"""


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float  # of the process, and of any that it started
    digest: str


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _run(checkout: Path, cache: str) -> Run:
    """Run this checkout's README example on the package in `checkout`, with this cache folder."""
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    code = f"{example[0]}\nimport numpy as np\n{_REPORT}"
    start = time.perf_counter()
    cpu_before = _cpu_of_children()
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=checkout,
        env=os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(checkout)},
        capture_output=True,
        text=True,
    )
    seconds = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(f"The example failed in {checkout}:\n{done.stderr}")
    *_, package, digest = done.stdout.splitlines()
    if not Path(package).resolve().is_relative_to(checkout):
        raise RuntimeError(f"{checkout} holds no lmmformula; the one at {package} was imported.")
    return Run(seconds, _cpu_of_children() - cpu_before, digest)


def _version(checkout: Path) -> str:
    """Return the package's version. Importing it also keeps the disk out of the timings."""
    code = "import lmmformula; print(lmmformula.__version__)"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=checkout, text=True)
    return printed.strip()


def cold_and_warm(beside: Path | None, rounds: int) -> Iterator[dict]:
    """Yield medians over the rounds, in each of which every checkout takes its turn."""
    checkouts = [ROOT] if beside is None else [beside.resolve(), ROOT]
    versions = [_version(checkout) for checkout in checkouts]
    cold: list[list[Run]] = [[] for _ in checkouts]
    warm: list[list[Run]] = [[] for _ in checkouts]
    for _ in range(rounds):
        for at, checkout in enumerate(checkouts):
            with tempfile.TemporaryDirectory() as cache:
                cold[at].append(_run(checkout, cache))
                warm[at].append(_run(checkout, cache))
    for version, first, later in zip(versions, cold, warm, strict=True):
        row = {
            "version": version,
            "cold": f"{statistics.median(run.seconds for run in first):.1f} s",
            "cold, CPU": f"{statistics.median(run.cpu_seconds for run in first):.1f} s",
            "warm": f"{statistics.median(run.seconds for run in later):.1f} s",
            "the same bits": len({run.digest for run in first + later}) == 1,
        }
        if beside is not None:
            pairs = zip(first, cold[0], strict=True)
            ratios = [ours.seconds / theirs.seconds for ours, theirs in pairs]
            row["cold, ratio"] = f"{statistics.median(ratios):.2f}"
        yield row
