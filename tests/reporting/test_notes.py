"""Notes that point to the cause, and to the argument that mends it."""

import numpy as np
import pytest

from lmmformula import BoundaryWarning, GlobalMixture


def sign_notes(y, x, **options):
    fit = GlobalMixture.from_formula("y ~ x", {"y": y, "x": x}, n_components=1, **options).fit()
    return [note for note in fit.notes if "never negative" in note]


@pytest.mark.filterwarnings("ignore:.*equals its smallest value")
def test_a_normal_fit_to_a_skewed_price_names_positive_families():
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    price = np.exp(x + rng.normal(size=500))
    (note,) = sign_notes(price, x)
    assert "lognormal" in note and "inflate" not in note
    assert "inflate=0" in sign_notes(price * (x > -1), x)[0]
    assert not sign_notes(price, x, family="lognormal")
    assert not sign_notes(10 + x + rng.normal(size=500), x)
    assert not sign_notes(price - 1, x)


@pytest.mark.filterwarnings("ignore:Not identified")
@pytest.mark.parametrize(("groups", "advice"), [("g", "LatentMixture"), (None, "leave inflate")])
def test_an_empty_point_mass_is_named(groups, advice):
    rng = np.random.default_rng(0)
    data = {"y": rng.binomial(4, 0.5, 600), "g": np.arange(600) // 10}  # too few zeros
    model = GlobalMixture.from_formula(
        "y ~ 1", data, groups=groups, family="poisson", inflate=0, n_components=1
    )
    with pytest.warns(BoundaryWarning, match=f"inflate=0 is empty.*{advice}"):
        model.fit()
