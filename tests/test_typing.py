"""What a user's editor and type checker see."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import pytest

import lmmformula

SCRIPT = """
import lmmformula as lmm

sales = lmm.datasets.load_sacramento()
latent = lmm.LatentMixture.from_formula("price ~ sqft", sales, groups="zip", family="lognormal")
results = latent.fit(criterion="aic", cov_type="cluster")
reveal_type(results)
reveal_type(lmm.GlobalMixture([1.0, 2.0], [[1.0], [1.0]], n_components=[1, 2]).fit())
reveal_type(lmm.LocalMixture.from_formula("price ~ sqft", sales, groups=["zip", "type"]).fit())
reveal_type(lmm.RandomIntercept.from_formula("price ~ sqft", {"price": [1]}, groups="zip").fit())
reveal_type(results.candidates[1].model)
reveal_type(results.bootstrap(20, "parametric"))
reveal_type(results.get_margeff())
reveal_type(results.delta_method(lambda p: {"ratio": p["comp1.sqft"] / p["comp2.sqft"]}))
reveal_type(results.model.loglike(results.params) + results.bic)
results.predict_quantile([0.1, 0.9], sales, offset="o")
results.plot_density().savefig("densities.png")
results.get_margeff("mean", "eyex", atexog={"sqft": 1500}, quantile=0.9, component=2)
lmm.compare({"saved": lmm.load("sales.lmm"), "new": results})

# Under --strict, an ignore that is not needed is an error, so each of these must be refused.
results.parms  # type: ignore[attr-defined]
latent.fit(criterion="BIC")  # type: ignore[arg-type]
latent.fit(nstarts=3)  # type: ignore[arg-type]
"""


def test_a_users_script_passes_strict_mypy(tmp_path):
    pytest.importorskip("mypy")
    # On the path, mypy takes the package as installed, and reads its types only if it has py.typed.
    installed = tmp_path / "site" / "lmmformula"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(lmmformula.__file__).parent, installed, ignore=skipped)
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "-m", "mypy", "--strict", "script.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(installed.parent)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    assert re.findall(r'Revealed type is "(?:.*\.)?(\w+)"', done.stdout) == [
        *("LatentMixtureResults", "GlobalMixtureResults"),
        *("LocalMixtureResults", "RandomInterceptResults"),
        *("LatentMixture", "BootstrapResults", "MarginalEffects", "DeltaMethodResults", "float"),
    ]


def public_functions():
    found = set()
    for module in (lmmformula, lmmformula.datasets):
        found |= {getattr(module, name) for name in module.__all__}
    for owner in [*filter(inspect.isclass, found), lmmformula.families.Family]:
        found |= {getattr(owner, name) for name in dir(owner) if not name.startswith("_")}
    return [
        function
        for function in filter(inspect.isroutine, filter(callable, found))
        if (getattr(function, "__module__", None) or "").startswith("lmmformula")
    ]


def test_every_public_function_is_typed_and_documents_its_parameters():
    functions = public_functions()
    assert len(functions) > 60
    for function in functions:
        signature = inspect.signature(function)
        section = inspect.getdoc(function).partition("Parameters\n----------\n")[2]
        headings = " ".join(line.partition(":")[0] for line in re.findall(r"(?m)^\S.*", section))
        assert signature.return_annotation not in (Any, "Any", signature.empty)
        for name in set(signature.parameters) - {"self", "unknown"}:
            assert signature.parameters[name].annotation not in (Any, "Any", signature.empty)
            assert name in re.findall(r"\w+", headings), (function.__qualname__, name)
