"""What the manual lists as refused is refused, with a true reason; and what need not be is not."""

import copy
import re
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import ROOT, clustered
from numpy.testing import assert_allclose
from scipy import special, stats

from lmmformula import (
    Component,
    GlobalMixture,
    LatentMixture,
    LocalMixture,
    MCEMOptions,
    RandomIntercept,
    families,
)
from lmmformula.families import Censored, Interval, Truncated

D = clustered().assign(
    row=lambda d: d.index,
    n=lambda d: 1 + d.g % 3,
    k=lambda d: d.index % 4,
    positive=lambda d: np.exp(d.y / 4),
    high=lambda d: d.y + 1,
)


def make(kind, formula="y ~ x", **options):
    return kind.from_formula(formula, D, **options)


GM = partial(make, GlobalMixture, n_components=1)
LM = partial(make, LatentMixture, groups="g", n_components=1)
LOCAL = partial(make, LocalMixture, groups="g", n_components=1)
RI = partial(make, RandomIntercept, groups="g")
LISTED = partial(make, GlobalMixture)
SURVEY = partial(GM, sampling_weights="n")
ORDERED = {"formula": "k ~ x", "family": "ologit"}
COUNTS = {"formula": "k ~ x", "family": "poisson"}
CLASSIC = "mcem-classic"
TABLE = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "s": [120, 150, 200, 310]})


@cache
def fitted(model, **options):
    return model(**options).fit(n_jobs=1)


def by(model, groups):
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups}, n_jobs=1)


def slim():
    results = copy.deepcopy(fitted(GM))
    results.remove_data()
    return results


def saturated(formula="s ~ a * b", family="poisson"):
    return GlobalMixture.from_formula(formula, TABLE, family=family, n_components=1)


# For each row of the manual's table, in its order: how the row starts, what the error says, and
# the calls.
REFUSED = [
    ("`freq_weights`", "not both", lambda: SURVEY(freq_weights="n")),
    (
        "`sampling_weights` that",
        "the limit is 3",
        lambda: LM(sampling_weights="positive", re_formula="~ x + z + x:z"),
    ),
    ("`group_weights` that", "group's own weight", lambda: LM(group_weights="positive")),
    (
        "`group_weights`, `weight_scaling`",
        "groups=",
        lambda: GM(group_weights="n"),
        lambda: GM(sampling_weights="n", weight_scaling="size"),
    ),
    ("`sampling_weights` | `Local", "no meaning", lambda: LOCAL(sampling_weights="n")),
    (
        "`sampling_weights` | `test",
        "cannot imitate",
        lambda: fitted(SURVEY).test_components(),
        lambda: fitted(SURVEY).bootstrap(kind="parametric"),
    ),
    (
        "`method=",
        "paper's algorithm has no",
        lambda: LM(random_intercept=True).fit(CLASSIC),
        lambda: LM(sampling_weights="n").fit(CLASSIC),
        lambda: LM().fit(CLASSIC, prior="weak"),
    ),
    ("`options`", "goes with method", lambda: LM().fit(options=MCEMOptions())),
    (
        "`loglike",
        "no random intercept",
        lambda: (m := LM(random_intercept=True)).loglike([1] * len(m.param_names), method="prior"),
    ),
    ("`start_params`", "not both", lambda: GM().fit(start_params=[0, 0, 1], start_labels=D.k)),
    (
        "`RandomIntercept`",
        "takes no",
        *(partial(RI, **{o: 0}) for o in ("inflate", "components", "common", "common_shape")),
    ),
    (
        "`LocalMixture` | `components`",
        "takes no|no cutpoint",
        lambda: LOCAL(components=[Component()]),
        lambda: LOCAL(**ORDERED),
    ),
    (
        "`LocalMixture` | `component=`",
        "LocalMixture",
        lambda: fitted(LOCAL).predict(component=1),
        lambda: fitted(LOCAL).summary(eform=True),
    ),
    ("`re_formula`", "leave random_intercept", lambda: LM(re_formula="~ x", random_intercept=True)),
    ("`re_cov`", "give those", lambda: LM(re_cov="diagonal")),
    ("`re_formula`", "its own slopes", lambda: LOCAL(re_formula="~ x")),
    ("`random_intercept` | no", "needs groups", lambda: GM(random_intercept=True)),
    (
        "`random_intercept` | a positive",
        "negative",
        lambda: RI("positive ~ x", family=families.Gamma(link="identity")),
    ),
    (
        "only clusters of one row | a random",
        "only rescale|same spread",
        lambda: RI(groups="row"),
        lambda: RI("k ~ x", groups="row", family="negbin"),
        lambda: RI("upper ~ x", groups="row", family="binomial"),
        lambda: RI(groups="row", **ORDERED),
    ),
    (
        "only clusters of one row | `Local",
        "not identified",
        lambda: LOCAL(groups="row"),
        lambda: LM(groups="row", n_components=2),
    ),
    ("`GlobalMixture` with", "whole cluster", lambda: GM("k ~ x", groups="g", inflate=0)),
    (
        "`components` | another",
        "fixes",
        lambda: GM(components=[Component(), Component()]),
        lambda: LISTED(components=[Component()]).fit(n_jobs=1).test_components(),
    ),
    (
        "`components` | families",
        "different kinds",
        lambda: LISTED(components=[Component(), Component(family="poisson")]),
    ),
    (
        "`Component` | a censored",
        "plain family",
        lambda: LISTED(components=[Component(family=Censored("t", upper=3))]),
    ),
    (
        "`Component` | a term",
        "among the common|cannot remove",
        lambda: LISTED(components=[Component("~ z")], common="~ z"),
        lambda: LISTED(components=[Component("~ 0 + z")]),
    ),
    (
        "`common` for",
        "could not differ",
        lambda: GM("k ~ 0 + x", common="~ x", n_components=2, family="poisson"),
    ),
    ("`common=", "no intercept to share", lambda: GM(common="~ 1", **ORDERED)),
    (
        "`common_shape`",
        "common_shape:",
        lambda: GM(common_shape=True, **COUNTS),
        lambda: LISTED(components=[Component(), Component(family="t")], common_shape=True),
    ),
    ("`exposure`", "log link", lambda: GM(exposure="n")),
    ("`Censored`, `Interval`, `Truncated` | an", "ranges already", lambda: Interval("ologit")),
    ("`Censored`, `I", "cannot wrap", lambda: Truncated(Censored("t", upper=1), lower=0)),
    ("`Interval`", "cannot wrap", lambda: Interval("binomial")),
    ("`Censored` with", "not both", lambda: Censored("t", upper=1, event="upper")),
    (
        "`observed=True`",
        "needs the bounds",
        lambda: GM("y + high ~ x", family=Interval("gaussian")).fit().predict(observed=True),
    ),
    (
        "`observed=False`",
        "not truncation",
        lambda: GM(family=Truncated("gaussian", lower=-20)).fit().predict(observed=False),
    ),
    (
        "a model from arrays",
        "made from arrays",
        lambda: GlobalMixture(D.y, D.x, family=Censored("t", upper="high")),
        lambda: GlobalMixture(D.y, D.x, components=[Component("~ z")]),
    ),
    ("`cov_kwds`", "goes with", lambda: GM().fit(cov_kwds={"groups": "g"})),
    ("error clusters that", "'k' varies within.*without groups", lambda: by(RI(), ["g", "k"])),
    (
        "error clusters in",
        "one way",
        lambda: by(GM(), ["g", "k", "n"]),
        lambda: by(GM(), ["g", "row"]).bootstrap(),
    ),
    ("robust errors", "no residuals", lambda: saturated().fit(cov_type="robust")),
    (
        "`bootstrap`",
        "apply",
        lambda: fitted(GM).apply(D).bootstrap(),
        lambda: slim().test_components(),
    ),
    (
        "`eform=True`",
        "no ratio",
        lambda: fitted(GM, formula="k ~ x", family="oprobit").summary(eform=True),
    ),
    ("`get_margeff(q", "no slope", lambda: fitted(GM, **COUNTS).get_margeff(quantile=0.5)),
    ("`get_margeff(l", "ologit", lambda: fitted(GM, **COUNTS).get_margeff(level=1)),
]


def test_each_row_of_the_manuals_table_has_a_case():
    text = (ROOT / "docs" / "input.md").read_text(encoding="utf-8")
    table = text.split("## Combinations that are refused")[1].split("\n## ")[0]
    for row, (start, *_) in zip(re.findall(r"^\| (.*)", table, re.M)[1:], REFUSED, strict=True):
        assert row.startswith(start)


@pytest.mark.parametrize("case", REFUSED, ids=lambda case: case[0])
def test_it_is_refused(case):
    for call in case[2:]:
        with pytest.raises((ValueError, TypeError), match=case[1]):
            call()


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("y ~ (x + z) | g + k", "fixed effects are not absorbed"),
        ("y ~ C(row) * x", "fixed effects are not absorbed"),
    ],
)
def test_other_packages_terms_get_their_own_reason(formula, reason):
    with pytest.raises(ValueError, match=reason):
        LM(formula)


@pytest.mark.parametrize(
    ("call", "shown"),
    [
        (lambda: LM(groups=np.full(len(D), 7)), "cluster (7)"),
        (lambda: LM(groups=pd.DataFrame({"a": D.g * 0, "b": 0.5})), "((0, 0.5))"),
        (lambda: LM(groups=["g", "n"], dirichlet="~ x"), "such as (0, 1), (1, 2)"),
        (lambda: LM(n_components=np.int64(0)), "not 0."),
        (lambda: LM(inflate=np.True_), "not True."),
        (lambda: LM(missing=np.str_("a (b)")), "missing='a (b)' is"),
        (lambda: fitted(GM).conf_int(np.float32(95)), "not 95.0."),
    ],
)
def test_messages_show_values_as_users_write_them(call, shown):
    with pytest.raises(ValueError, match=re.escape(shown)):
        call()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("k ~ x", {"family": "poisson", "freq_weights": "v"}),
        ("v ~ x", {"family": "poisson"}),
        ("v ~ x", {"family": Censored("poisson", upper=0.28 * 100)}),
        ("v + I(59 - v) ~ x", {"family": "binomial"}),
    ],
)
def test_whole_up_to_rounding(formula, options, dtype):
    near = np.resize(np.array([0.07, 0.28, 0.29, 0.53, 0.59], dtype) * 100, 40)
    assert (near % 1).any()
    tables = [D[:40].assign(v=v) for v in (near, near.round())]
    fits = [GlobalMixture.from_formula(formula, t, n_components=1, **options).fit() for t in tables]
    assert fits[0].params.equals(fits[1].params) and fits[0].nobs == fits[1].nobs
    assert_allclose(fits[0].log_score(tables[0]), fits[1].log_score(tables[1]))


def test_a_fraction_is_shown_with_its_digits():
    with pytest.raises(ValueError, match=r"is 100\.0004 in"):
        GM(freq_weights=np.full(len(D), 100.0004))


@pytest.mark.parametrize(
    ("formula", "family"), [("s + I(1000 - s) ~ a * b", "binomial"), ("s ~ a * b", "poisson")]
)
def test_a_saturated_table(formula, family):
    results = saturated(formula, family).fit()
    model = smf.glm(formula, TABLE, family=getattr(sm.families, family.title())())
    # At a saturated fit the means are the data, so the estimates have a closed form.
    share = TABLE.s / 1000
    eta, weight = np.log(TABLE.s), TABLE.s
    if family == "binomial":
        eta, weight = special.logit(share), TABLE.s * (1 - share)
    inverse = np.linalg.inv(model.exog)
    assert_allclose(results.params, inverse @ eta, atol=1e-5)
    assert_allclose(results.bse, np.sqrt(inverse**2 @ (1 / weight)), rtol=1e-4)
    assert "a:b" in str(results.summary())


def test_one_share_of_many_trials():
    model = GlobalMixture.from_formula("s + f ~ 1", {"s": [30], "f": [70]}, family="binomial")
    results = model.fit(n_jobs=1)
    assert_allclose([results.params.item(), results.bse.item()], [np.log(3 / 7), 21**-0.5], 1e-4)


@pytest.mark.parametrize(("y", "family"), [("s", "poisson"), ("s + I(20 - s)", "binomial")])
def test_an_intercept_for_each_row(y, family):
    def law(eta):
        is_count = family == "poisson"
        return stats.poisson(np.exp(eta)) if is_count else stats.binom(20, special.expit(eta))

    rng = np.random.default_rng(0)
    data = D.assign(s=law(1 + 0.3 * D.x + 0.7 * rng.normal(size=len(D))).rvs(random_state=rng))
    b = np.linspace(-8, 8, 401)[:, None]

    def llf(params):
        chance = law(params[0] + params[1] * D.x.to_numpy() + params[2] * b).pmf(data.s.to_numpy())
        return np.log(0.04 * (stats.norm.pdf(b) * chance).sum(axis=0)).sum()

    options = {"formula": f"{y} ~ x", "data": data, "groups": "row", "family": family}
    results = RandomIntercept.from_formula(**options).fit()
    best = results.params.to_numpy()
    assert results.llf == pytest.approx(llf(best), abs=1e-3)
    assert all(llf(best + step) < llf(best) for step in 0.005 * np.r_[np.eye(3), -np.eye(3)])
    mixture = GlobalMixture.from_formula(**options, n_components=1, random_intercept=True)
    assert mixture.fit(n_jobs=1).llf == pytest.approx(results.llf, abs=1e-3)
