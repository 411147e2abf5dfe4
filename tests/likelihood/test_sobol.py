"""SciPy before 1.15 gives constant points to threads that build a first Sobol generator at once."""

import subprocess
import sys

import numpy as np
from helpers import ROOT

from lmmformula.likelihood.random_effects import sobol

SPY = """
from scipy.stats import qmc

built, plain = [], qmc.Sobol.__init__
qmc.Sobol.__init__ = lambda self, *a, **k: built.append(k["bits"]) or plain(self, *a, **k)
import numpy as np
from lmmformula.likelihood.random_effects import sobol

assert len(built) == 1, "none was built on import"
sobol.shifted_points(1, 4, 2, np.random.default_rng(0))
assert built[1] == built[0], "SciPy keeps a table for each width of integer"
"""


def test_the_first_generator_is_built_on_import():
    done = subprocess.run([sys.executable, "-c", SPY], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_no_other_module_builds_one():
    sources = (ROOT / "lmmformula").rglob("*.py")
    assert [path.name for path in sources if "qmc" in path.read_text("utf-8")] == ["sobol.py"]


def test_every_copy_has_one_point_in_each_stratum_of_each_axis():
    points = sobol.shifted_points(5, 64, 3, np.random.default_rng(0))
    assert (np.sort((points * 64).astype(int), axis=1) == np.arange(64)[:, None]).all()
    assert len(np.unique(points[:, 0, 0])) == 5
