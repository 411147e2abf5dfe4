"""What several test files share: paths, simulated data, tables of cases, and strategies."""

import json
from collections.abc import Callable
from dataclasses import dataclass, make_dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st
from scipy import special, stats

from lmmformula import (
    Component,
    GlobalMixture,
    LatentMixture,
    LocalMixture,
    RandomIntercept,
    families,
)
from lmmformula.estimation.search.lanes import LaneArray, Record
from lmmformula.estimation.search.workspace import Chunk
from lmmformula.families import Censored, Family, Interval, Truncated

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(
    not (SHARED / "reference.json").exists(), reason="the reference data in ../shared are absent"
)


def reference():
    path = SHARED / "reference.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {"absent": None}


def shared_data(name):
    return pd.read_csv(SHARED / "data" / name)


def clustered(seed=0, m=40, n=8):
    """Simulated: two well-separated regressions, with weights that depend on w."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(m), n)
    w = rng.normal(size=m).round(2)
    upper = rng.random(m * n) < rng.beta(np.exp(0.6 * w), np.exp(-0.6 * w))[g]
    x, z = (rng.normal(size=(2, m * n)) * 64).round() / 64  # exact in float32 too
    kind = rng.choice(["a", "b", "c"], m * n)
    y = np.where(upper, 4 + 2 * x, -1 - 0.5 * x) + 0.7 * z + 0.5 * (kind == "b")
    y = ((y + rng.normal(size=m * n) * np.where(upper, 0.5, 0.8)) * 1024).round() / 1024
    return pd.DataFrame({"y": y, "x": x, "z": z, "kind": kind, "g": g, "w": w[g], "upper": upper})


def surveyed(seed=0, strata=24, units=(2, 3, 4), n=6):
    """Simulated: strata `h` of sampling units `psu`, which `number` numbers within each stratum."""
    rng = np.random.default_rng(seed)
    sizes = np.resize(units, strata)
    psu = np.repeat(np.arange(sizes.sum()), n)
    h = np.repeat(np.arange(strata), sizes)[psu]
    x = rng.normal(size=len(psu))
    shift = np.linspace(-1, 1, strata)[h] + 0.4 * rng.normal(size=sizes.sum())[psu]
    return pd.DataFrame(
        {
            "y": 1 + 0.5 * x + shift + 0.5 * rng.normal(size=len(psu)),
            "x": x,
            "h": h,
            "psu": psu,
            "number": psu - (np.cumsum(sizes) - sizes)[h] + 1,
            "g": np.arange(len(psu)) // (n // 2),
            "pw": rng.uniform(1, 4, len(psu)),
            "n": rng.integers(1, 4, len(psu)),
            "kind": rng.choice(["a", "b", "c"], len(psu)),
        }
    )


def stratified_variance(terms, strata, units):
    """The textbook's variance of the sum of each column, from rows that cover every unit."""
    totals = pd.DataFrame(np.asarray(terms)).groupby([np.asarray(strata), np.asarray(units)]).sum()
    variance = 0.0
    for _, own in totals.groupby(level=0):
        n = len(own)
        centred = (own - own.mean() if n > 1 else own - totals.mean()).to_numpy()
        variance = variance + centred.T @ centred * (n / (n - 1) if n > 1 else 1.0)
    return variance


# The families.


class Logistic(Family):
    name, shape_names, location = "logistic", ("scale",), True

    def logpdf(self, y, eta, scale):
        return stats.logistic.logpdf(y, eta, scale)

    def cdf(self, y, eta, scale):
        return stats.logistic.cdf(y, eta, scale)

    def mean(self, eta, scale):
        return eta


class BoxCoxNormal(stats.rv_continuous):
    """y whose transform, at a power of 0.2, is normal. Next to nothing lies beyond its range."""

    def _argcheck(self, eta, sigma):
        return (sigma > 0) & np.isfinite(eta)

    def _logpdf(self, y, eta, sigma):
        return stats.norm.logpdf(special.boxcox(y, 0.2), eta, sigma) - 0.8 * np.log(y)

    def _pdf(self, y, eta, sigma):
        return np.exp(self._logpdf(y, eta, sigma))

    def _cdf(self, y, eta, sigma):
        return stats.norm.cdf(special.boxcox(y, 0.2), eta, sigma)

    def _sf(self, y, eta, sigma):
        return stats.norm.sf(special.boxcox(y, 0.2), eta, sigma)

    def _ppf(self, q, eta, sigma):
        return special.inv_boxcox(stats.norm.ppf(q, eta, sigma), 0.2)

    def _isf(self, q, eta, sigma):
        return special.inv_boxcox(stats.norm.isf(q, eta, sigma), 0.2)

    def _stats(self, eta, sigma):
        m, s = 1 + 0.2 * eta, 0.2 * sigma  # y is the fifth power of a normal variable
        return m**5 + 10 * m**3 * s**2 + 15 * m * s**4, None, None, None


def binomial(inverse):
    return lambda eta, n: stats.binom(n, inverse(eta))


# name: (family, its arguments after eta, the same distribution in SciPy)
CASES = {
    "gaussian": (families.Gaussian(), (0.4,), stats.norm),
    "gaussian-log": (families.Gaussian("log"), (0.4,), lambda e, s: stats.norm(np.exp(e), s)),
    "lognormal": (families.Lognormal(), (0.4,), lambda e, s: stats.lognorm(s, scale=np.exp(e))),
    "boxcox": (families.BoxCox(0.2), (0.4,), BoxCoxNormal(a=0.0)),
    "t": (families.StudentT(), (0.4, 4.0), lambda e, s, df: stats.t(df, e, s)),
    "gamma": (families.Gamma(), (0.15,), lambda e, d: stats.gamma(1 / d, scale=d * np.exp(e))),
    "gamma-inverse": (
        families.Gamma("inverse"),
        (0.1,),
        lambda e, d: stats.gamma(1 / d, scale=d / e),
    ),
    "poisson": (families.Poisson(), (), lambda e: stats.poisson(np.exp(e))),
    "poisson-sqrt": (families.Poisson("sqrt"), (), lambda e: stats.poisson(e**2)),
    "negbin": (
        families.NegativeBinomial(),
        (0.3,),
        lambda e, d: stats.nbinom(1 / d, 1 / (1 + d * np.exp(e))),
    ),
    "logit": (families.Binomial(), (12.0,), binomial(special.expit)),
    "probit": (families.Binomial("probit"), (12.0,), binomial(special.ndtr)),
    "cloglog": (families.Binomial("cloglog"), (12.0,), binomial(lambda e: -np.expm1(-np.exp(e)))),
    "negbin1": (
        families.NegativeBinomial1(),
        (0.6,),
        lambda e, d: stats.nbinom(np.exp(e) / d, 1 / (1 + d)),
    ),
    "beta": (
        families.Beta(),
        (30.0,),
        lambda e, p: stats.beta(p * special.expit(e), p * special.expit(-e)),
    ),
    "inverse_gaussian": (
        families.InverseGaussian(),
        (0.02,),
        lambda e, d: stats.invgauss(d * np.exp(e), scale=1 / d),
    ),
    "weibull": (families.Weibull(), (0.4,), lambda e, s: stats.weibull_min(1 / s, scale=np.exp(e))),
    "exponential": (families.Exponential(), (), lambda e: stats.expon(scale=np.exp(e))),
    "loglogistic": (
        families.Loglogistic(),
        (0.2,),
        lambda e, s: stats.fisk(1 / s, scale=np.exp(e)),
    ),
    "own": (Logistic(), (0.3,), stats.logistic),
}


def draw(name, eta, rng):
    family, shape, scipy = CASES[name]
    return scipy(eta, *(int(s) if family.name == "binomial" else s for s in shape)).rvs(
        random_state=rng
    )


def sample(name, m=120, n=12, two=True, seed=1):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(m), n), rng.uniform(-1, 1, m * n)
    upper = int(two) * (rng.random(m * n) < rng.beta(0.6, 0.9, m)[g])
    shift = -1.8 if CASES[name][0].name == "binomial" else 0.0
    truth = np.array([[0.6 + shift, 0.3], [2.6 + shift, -0.4]])
    y = draw(name, truth[upper, 0] + truth[upper, 1] * x, rng)
    formula = "y + I(12 - y) ~ x" if shift else "y ~ x"
    return pd.DataFrame({"y": y, "x": x, "g": g}), formula, truth


# The kinds of component.

LABELS = ["poor", "fair", "good", "great"]


def simulated(kind, m=60, n=12, seed=0, spread=0.0):
    """Two regressions with Dirichlet weights: the data, the model's options, and the truth."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(m), n)
    x, z = rng.normal(size=(2, m * n))
    has_mass = kind in ("zip", "hurdle", "two-part", "mass inside", "zero-inflated tobit")
    pi = rng.dirichlet([0.8, 1.2, 1.2][not has_mass :], m)[g]
    label = (rng.random((m * n, 1)) > pi.cumsum(axis=1)).sum(axis=1) - has_mass
    up, b, noise = label == 1, spread * rng.normal(size=m)[g], rng.normal(size=m * n)
    eta, sigma = np.where(up, 2.5 + 0.3 * x, 0.5 - 0.4 * x) + b, np.where(up, 0.3, 0.5)
    one, two = 1 + has_mass, 2 + has_mass
    truth = {f"comp{one}.Intercept": 0.5, f"comp{one}.x": -0.4}
    truth |= {f"comp{two}.Intercept": 2.5, f"comp{two}.x": 0.3}
    y, more, options = eta + sigma * noise, {}, {}
    if kind == "zip":
        y, options = rng.poisson(np.exp(eta)), {"family": "poisson"}
    elif kind == "hurdle":
        counts = stats.poisson(np.exp(eta))
        y = counts.ppf(rng.uniform(counts.cdf(0), 1))
        options = {"family": Truncated("poisson", lower=0)}
    elif kind == "two-part":
        y, options = np.exp(y), {"family": "lognormal"}
    elif kind in ("censored", "zero-inflated tobit"):
        y, options = np.clip(y, 0, 3), {"family": Censored("gaussian", lower=0, upper=3)}
    elif kind == "truncated":
        y = stats.truncnorm.rvs(-eta / sigma, np.inf, eta, sigma, random_state=rng)
        options = {"family": Truncated("gaussian", lower=0)}
    elif kind == "interval":
        y = np.floor(3 * y) / 3
        more, options = {"high": y + 1 / 3}, {"family": Interval("gaussian")}
    elif kind == "terms":  # listed against the order of their levels
        y, options = y + 0.6 * z * up, {"components": [Component("~ z"), Component()]}
        truth = {"comp1.Intercept": 2.5, "comp1.z": 0.6, "comp2.Intercept": 0.5, "sigma2": 0.5}
    elif kind == "families":
        y = np.where(up, np.exp(y), rng.gamma(5, np.exp(eta) / 5))
        options = {"components": [Component(family="gamma"), Component(family="lognormal")]}
        truth |= {"dispersion1": 0.2, "sigma2": 0.3}
    elif kind == "common shape":
        y, options, truth = eta + 0.4 * noise, {"common_shape": True}, truth | {"sigma": 0.4}
    elif kind in ("ologit", "oprobit"):
        noise = rng.logistic(size=m * n) if kind == "ologit" else noise
        latent = np.where(up, 1.5 * x + 1.2, -1.5 * x - 1.2) + b + noise
        y = pd.Categorical.from_codes(np.digitize(latent, [-1.5, 0, 1.5]), LABELS, ordered=True)
        options, truth = {"family": kind}, {"comp1.x": -1.5, "comp2.x": 1.5}
        for j, cut in enumerate([-1.5, 0, 1.5], 1):
            truth |= {f"comp1.cut{j}": cut + 1.2, f"comp2.cut{j}": cut - 1.2}
    if has_mass:
        options["inflate"] = value = 1.5 if kind == "mass inside" else 0
        y = np.where(label < 0, value, y)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "g": g, **more})
    formula = "y + high ~ x" if more else "y ~ x"
    return data, {"formula": formula, "n_components": 2, **options}, truth


# The fits whose files are in saved/.

MODELS = {
    "latent": (LatentMixture, {"groups": "g", "dirichlet": "~ center(w)", "n_components": [1, 2]}),
    "global": (GlobalMixture, {"concomitant": "~ w", "n_components": [1, 2], "engine": "patsy"}),
    "local": (LocalMixture, {"groups": "g", "n_components": 1}),
    "intercept": (RandomIntercept, {"groups": ["g", "w"], "engine": "patsy"}),
}

# Between them, these use the keys that are `Added` since format 1 for weights, bounds and the like.
FEATURES = {
    "survey": (
        LatentMixture,
        "y ~ x + z",
        {"groups": "g", "n_components": 2, "random_intercept": True, "sampling_weights": "pw"},
    ),
    "counts": (
        RandomIntercept,
        "visits ~ x",
        {"groups": "g", "family": Truncated("poisson", lower=0), "freq_weights": "n"},
    ),
    "spending": (
        GlobalMixture,
        "spent ~ x",
        {
            "family": Censored("gaussian", upper="cap"),
            "inflate": 0,
            "components": [Component("~ z", "gaussian"), Component("~ z + C(kind)")],
            "common_shape": True,
        },
    ),
    "brackets": (
        GlobalMixture,
        "low + high ~ x",
        {"family": Interval("gaussian"), "n_components": 2},
    ),
    "ratings": (GlobalMixture, "rating ~ x + z", {"family": "ologit", "n_components": 1}),
}

SLOPES = {  # in saved files from format 3
    "trends": (LatentMixture, "y ~ x + (x | g)", {"n_components": 2, "re_cov": "by_component"}),
    "growth": (GlobalMixture, "visits ~ x + (x || g)", {"n_components": 2, "family": "poisson"}),
    "mixed": (RandomIntercept, "y ~ x + (x | g)", {}),
}

POWERS = {  # in saved files from format 4
    "incomes": (
        RandomIntercept,
        "income ~ x + (1 | g)",
        {"family": Censored(families.BoxCox(shift=2), upper=40)},
    ),
}

BY_COMPONENT = {"groups": "g", "n_components": 2, "random_intercept": "by_component"}
AS_A_TERM = {"groups": "g", "n_components": 2, "re_formula": "~ 1", "re_cov": "by_component"}

SPELLINGS = {  # of random effects. Release 0.2 wrote their files of format 3
    "multipliers": (LatentMixture, "y ~ x", BY_COMPONENT),
    "term-multipliers": (LatentMixture, "y ~ x", AS_A_TERM),
    "inflated-multipliers": (LatentMixture, "spent ~ x", BY_COMPONENT | {"inflate": 0}),
    "inflated-term-multipliers": (LatentMixture, "spent ~ x", AS_A_TERM | {"inflate": 0}),
    "class-term-multipliers": (GlobalMixture, "visits ~ x", AS_A_TERM | {"family": "poisson"}),
    "slopes": (LatentMixture, "y ~ x + (1 + x | g)", {"n_components": 2}),
    "lmer": (RandomIntercept, "y ~ x + (1 | g)", {}),
    "lmer-slopes": (RandomIntercept, "y ~ x + (1 + x || g)", {"sampling_weights": "pw"}),
    "glmer": (RandomIntercept, "visits ~ x + (1 | g)", {"family": "poisson"}),
    "glmer-slopes": (RandomIntercept, "visits ~ x + (1 + x | g)", {"family": "poisson"}),
    "clmm": (RandomIntercept, "rating ~ x + (1 | g)", {"family": "ologit"}),
}

WEIGHTED = {"sampling_weights": "wt"}
TWO_STAGES = WEIGHTED | {"group_weights": "pw", "weight_scaling": "size"}

ROW_WEIGHTS = {  # survey weights that vary within groups, in saved files from format 4
    "row-weights": (LatentMixture, "y ~ x + (1 | g)", WEIGHTED | {"n_components": 2}),
    "two-stages": (RandomIntercept, "y ~ x + (1 | g)", TWO_STAGES),
}

RELATED = {  # in saved files from format 4
    "nested": (LatentMixture, "y ~ x + (1 | g) + (1 | area) + (1 | region)", {"n_components": 2}),
    "field": (
        RandomIntercept,
        "y ~ x + (1 + x || g) + (1 | area)",
        {"spatial": ["east", "north"], "spatial_metric": "haversine"},
    ),
}

# Random frames, in each library, and random formulas over them.

STRATIFIED = {  # in saved files from format 4, with the `cov_kwds` that make.py gives them
    "stratified": (GlobalMixture, "y ~ x", {"n_components": 1, "sampling_weights": "pw"}),
    "stratified-groups": (RandomIntercept, "y ~ x + (1 | psu)", {}),
}

LIBRARIES = ["pandas", "polars", "pyarrow"]
ENGINES = st.sampled_from(["formulaic", "patsy"])


def in_library(frame, library):
    """The same columns, built from Python's values, so that no library converts for another."""
    if library == "pandas":
        return frame
    module = pytest.importorskip(library)
    single = module.Float32 if library == "polars" else module.float32()
    columns = {}
    for name, column in frame.items():
        values = [None if pd.isna(value) else value for value in column.astype(object)]
        kind = single if column.dtype == np.float32 else None
        make = module.Series if library == "polars" else module.array
        columns[name] = make(values, **{"dtype" if library == "polars" else "type": kind})
    return module.DataFrame(columns) if library == "polars" else module.table(columns)


@st.composite
def frames(draw):
    """Simulated panels, with missing values, awkward types, and any index."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    n = 10 * draw(st.integers(12, 20))
    income = rng.lognormal(8, draw(st.sampled_from([0.5, 2, 4])), n)
    frame = pd.DataFrame(
        {
            "x": rng.normal(draw(st.sampled_from([0, 50])), 1, n),
            "z": rng.normal(size=n),
            "income": income,
            "wealth": np.where(rng.random(n) < 0.2, 0, rng.permutation(income)),
            "age": rng.integers(30, 50, n),
            "dose": rng.choice([0, 0.1, 0.2, 0.3], n).astype(draw(st.sampled_from(["f4", "f8"]))),
            "kind": rng.choice(["a", "b", "c"], n).astype(object),
            "flag": rng.random(n) < 0.5,
            "date": pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
            "g": pd.array(draw(st.sampled_from([0, 10**18])) + np.arange(n) // 10, "Int64"),
        }
    )
    frame["y"] = rng.poisson(np.exp(1 + 0.3 * frame.z)).astype(float)
    for name in draw(st.sets(st.sampled_from(["y", "x", "kind", "g"]))):
        frame.loc[rng.choice(n, 4), name] = None
    indexes = [frame.index, rng.permutation(n), np.arange(n) % 7, [f"r{i}" for i in range(n)]]
    return frame.set_axis(indexes[draw(st.integers(0, 3))])


@dataclass(frozen=True)
class Term:
    text: str
    variable: str
    is_lag: bool = False  # evaluated before rows are dropped
    slope: Callable | None = None  # of its one column, from the variable on the rows used


SMOOTH = [
    Term("x", "x", slope=lambda v: 1),
    Term("center(x)", "x", slope=lambda v: 1),
    Term("I((x - x.mean())**2)", "x", slope=lambda v: 2 * (v - v.mean())),
    Term("np.sin(3*x)", "x", slope=lambda v: 3 * np.cos(3 * v)),
    Term("np.log(income)", "income", slope=lambda v: 1 / v),
    Term("I(income**0.25)", "income", slope=lambda v: 0.25 * v**-0.75),
    Term("np.log1p(wealth)", "wealth", slope=lambda v: 1 / (1 + v)),
    Term("np.arcsinh(wealth)", "wealth", slope=lambda v: 1 / np.hypot(1, v)),
    Term("I(age * (age >= 40))", "age", slope=lambda v: v >= 40),
    Term("np.where(age > 40, np.log(age), 0)", "age", slope=lambda v: (v > 40) / v),
    Term("np.maximum(age - 39.5, 0)", "age", slope=lambda v: v >= 40),
    Term("I(dose * (dose > 0.1))", "dose", slope=lambda v: v > 0.15),
]
ROW_WISE = [
    *SMOOTH,
    Term("bs(x, df=4)", "x"),
    Term("x.clip(*x.quantile([0.1, 0.9]))", "x"),
    Term("C(pd.qcut(income, 3, labels=False))", "income"),
    Term("I(income > np.median(income))", "income"),
    Term("I((date - date.min()) / pd.Timedelta('1D'))", "date"),
    Term("C(age // 10)", "age"),
    Term("I(dose > 0.1)", "dose"),
    Term("kind", "kind"),
    Term("C(kind, Treatment('b'))", "kind"),
    Term("flag", "flag"),
]
OTHER_ROWS = [
    Term("x.rank()", "x"),
    Term("I(x - x.groupby(flag).transform('mean'))", "x"),
    Term("I(x.groupby(g).shift())", "x", is_lag=True),
    Term("I((x - x.shift()).fillna(0))", "x", is_lag=True),
    Term("I(x.diff() / x.diff().std())", "x", is_lag=True),
    Term("I(x.rolling(3, center=True).mean())", "x", is_lag=True),
    Term("x.fillna(x.median())", "x", is_lag=True),
    Term("I(np.log(income).diff().shift())", "income", is_lag=True),
]


@dataclass(frozen=True)
class Formula:
    terms: list[Term]
    partners: list[str]  # for each term, how it interacts with z
    intercept: bool

    def right(self, text_of=lambda term: term.text):
        parts = [text_of(term) + z for term, z in zip(self.terms, self.partners, strict=True)]
        return " + ".join(["1" if self.intercept else "0", *parts])

    def __str__(self):
        return f"y ~ {self.right()}"


@st.composite
def formulas(draw, pool, partners=("", ":z", "*z")):
    """No variable is in two terms, so the design has full rank."""
    terms = draw(
        st.lists(st.sampled_from(pool), min_size=1, max_size=3, unique_by=lambda t: t.variable)
    )
    chosen = [draw(st.sampled_from(partners)) for _ in terms]
    return Formula(terms=terms, partners=chosen, intercept=draw(st.sampled_from([1, 1, 0])))


def with_slopes(family="gaussian", m=40, sizes=(2, 6), seed=0, sd=(0.6, 0.3), gap=2.0):
    """Simulated: two regressions `gap` apart, with a random intercept and a slope in x."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(m), rng.integers(sizes[0], sizes[1] + 1, m))
    x, v = rng.normal(size=(2, len(g)))
    b = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], m) * sd
    upper = rng.random(len(g)) < rng.beta(1, 1, m)[g]
    eta = gap * upper + np.where(upper, 0.3, -0.2) * x + b[g, 0] + b[g, 1] * x
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.5 - 0.2 * upper)
    return pd.DataFrame({"y": y, "x": x, "v": v, "g": g})


def work_and_chunk(bounds, y=(), extra=(), **arrays):
    """The arguments of a search kernel: a record of just these arrays of lanes, and one chunk."""
    fields = [(name, LaneArray) for name in arrays]
    work = make_dataclass("Work", fields, bases=(Record,), frozen=True)(**arrays)
    return work, Chunk(
        cluster=0,
        n_clusters=len(bounds) - 1,
        row=0,
        n_rows=bounds[-1],
        bounds=np.array(bounds),
        y=np.array(y, np.float32),
        extra=np.array(extra, np.float32),
    )


def dirichlet_grid(alpha, order):
    """Nodes (components x nodes) and masses for Dir(alpha): tanh-sinh in each break's own cdf."""
    z = np.linspace(-2.8, 2.8, order)
    below, above = special.expit(np.pi * np.sinh(z)), special.expit(-np.pi * np.sinh(z))
    step = below * above * np.cosh(z)
    pi, mass = np.ones((1, 1)), np.ones(1)
    for s in range(len(alpha) - 1):
        a, b = alpha[s], alpha[s + 1 :].sum()
        t, not_t = special.betaincinv(a, b, below), special.betaincinv(b, a, above)
        t, not_t = np.where(t < 0.5, t, 1 - not_t), np.where(t < 0.5, 1 - t, not_t)
        broken = [np.outer(pi[-1], part).ravel() for part in (t, not_t)]
        pi = np.vstack([np.repeat(pi[:-1], order, axis=1), *broken])
        mass = np.outer(mass, step / step.sum()).ravel()
    return pi, mass
