"""The search for the effects' mode, against SciPy's optimiser."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import optimize

from lmmformula.likelihood.random_effects.modes import Expansion, find_modes


def test_it_finds_poisson_modes_where_a_full_newton_step_overshoots():
    z = np.array([np.ones(6), np.linspace(-1, 1, 6)])
    y = np.random.default_rng(0).poisson(np.exp([[-2.0], [0.5], [5.0]] + 0.7 * z[1]))

    def expand(u, which):
        eta = u.T @ z
        mean = np.exp(eta)
        return Expansion(
            value=(y[which] * eta - mean).sum(axis=1) - (u**2).sum(axis=0) / 2,
            gradient=z @ (y[which] - mean).T - u,
            information=np.einsum("ij,aj,bj->iab", mean, z, z),
        )

    modes, precision = find_modes(expand, np.zeros((2, 3)), iterations=40, tolerance=1e-10)
    for i in range(3):
        wanted = optimize.minimize(lambda u, i=i: -expand(u[:, None], [i]).value[0], [1.0, 0.0])
        assert_allclose(modes[:, i], wanted.x, atol=1e-4)
    assert_allclose(precision, np.eye(2) + expand(modes, np.arange(3)).information, rtol=1e-4)
