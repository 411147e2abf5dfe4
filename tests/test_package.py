"""The public names and signatures, the direction of imports, and the pinned oldest versions."""

import ast
import configparser
import graphlib
import inspect
import tomllib

from helpers import ROOT

import lmmformula
from lmmformula.sklearn import MixtureRegressor

LAYERS = [
    {"__init__"},
    {"rehearsals", "sklearn", "validation"},
    {"models"},
    {"results"},
    {"reporting"},
    {"storage"},
    {"estimation"},
    {"prediction"},
    {"inference"},
    {"records"},
    {"likelihood"},
    {"families"},
    {"design"},
    {"datasets"},
    {"exceptions", *(path.stem for path in (ROOT / "lmmformula").glob("_[a-z]*.py"))},
]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def public_api():
    for module in (lmmformula, lmmformula.families, lmmformula.datasets):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            own = inspect.isfunction(value) or name.endswith(("Mixture", "Intercept", "Options"))
            yield path + (signature(value) if own else "")
            if inspect.isclass(value) and not issubclass(value, Exception):
                for key in (key for key in dir(value) if not key.startswith("_")):
                    member = getattr(value, key)
                    ours = getattr(member, "__module__", "").startswith("lmmformula")
                    yield f"{path}.{key}" + (signature(member) if ours and callable(member) else "")
    # Its options are those of the models, and its other methods vary with scikit-learn's version.
    for key in ("fit", "predict", "score"):
        yield f"lmmformula.sklearn.MixtureRegressor.{key}{signature(vars(MixtureRegressor)[key])}"


def test_public_names_and_signatures_are_pinned():
    assert list(public_api()) == (ROOT / "tests" / "public_api.txt").read_text().splitlines()


def at_run_time(node):
    """Every node, but those that only a type checker reads."""
    for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    yield node
    for child in node.orelse if for_types else ast.iter_child_nodes(node):
        yield from at_run_time(child)


def imports():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "lmmformula").rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in at_run_time(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                targets = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {target if target in files else node.module for target in targets}
    return graph


def test_imports_point_down_and_form_no_cycle():
    def layer(module):
        return next(
            at for at, names in enumerate(LAYERS) if f"{module}.__init__".split(".")[1] in names
        )

    graph = imports()
    graphlib.TopologicalSorter(graph).prepare()
    for module, targets in graph.items():
        roots = {target.split(".")[0] for target in targets}
        assert all(layer(t) >= layer(module) for t in targets if t.startswith("lmmformula")), module
        assert module == "lmmformula.design.engines" or not roots & {"formulaic", "patsy"}
        assert "lmmformula.sklearn" not in targets  # the package must import without scikit-learn
        assert module == "lmmformula.sklearn" or "sklearn" not in roots
        if module.startswith("lmmformula.likelihood.mixing"):
            assert "pandas" not in roots and not any(".families" in t for t in targets)
        if not module.startswith("lmmformula.estimation.search"):
            assert not any(t.startswith("lmmformula.estimation.search.") for t in targets), module


def test_the_oldest_environment_pins_what_setup_allows():
    config = configparser.ConfigParser()
    config.read([ROOT / "setup.cfg", ROOT / "tox.ini"])
    extras = config["options.extras_require"]
    optional = [extras[name] for name in ("plot", "dask", "sklearn")]
    least = " ".join([config["options"]["install_requires"], *optional])
    assert (
        least.replace(">=", "==").split() == config["testenv:oldest"]["deps"].split()[:-1]
    )  # pyarrow


def test_all_metadata_is_in_setup_cfg_and_the_version_has_risen():
    """A partial [project] table breaks the build, and pip upgrades only to a new version."""
    assert "project" not in tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    assert config["options"]["python_requires"] == ">=3.11"
    assert config["metadata"]["version"] == "attr: lmmformula.__version__"
    assert [int(part) for part in lmmformula.__version__.split(".")[:2]] >= [0, 3]
