"""Random frames, in each library, and random formulas over them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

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
