"""Simulated related groups, and the dense normal algebra that the tests hold the package to."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist


def related(seed=0, n_outer=8, each=5, size=5, family="gaussian", gap=0.0, field=0.0, outer=0.6):
    """Groups g in areas, in two regions, crossed by sectors, and at the positions (east, north)."""
    rng = np.random.default_rng(seed)
    m = n_outer * each
    area = np.arange(m) // each
    sector = rng.permutation(np.arange(m) % 6)
    points = rng.random((m, 2))
    level = outer * rng.normal(size=n_outer)[area] + 0.3 * rng.normal(size=m)
    covariance = np.exp(-cdist(points, points) / 0.3)
    level += field * np.linalg.cholesky(covariance) @ rng.normal(size=m)
    g = np.repeat(np.arange(m), size)
    x = rng.normal(size=len(g))
    upper = rng.random(len(g)) < rng.beta(2, 2, m)[g]
    eta = 1 + 0.5 * x + level[g] + gap * upper
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta, 0.5)
    by_group = {"area": area, "region": area // 2, "sector": sector}
    by_group |= {"east": points[:, 0], "north": points[:, 1]}
    return pd.DataFrame({"y": y, "x": x, "g": g, **{n: v[g] for n, v in by_group.items()}})


def shared_covariance(params, first, second, distances=None):
    """Between the rows of two tables: that of their groups' whole random effects."""

    def same(name):
        return first[name].to_numpy()[:, None] == second[name].to_numpy()

    total = params["sigma_group"] ** 2 * same("g")
    if "sigma_group.x" in params:
        a, b = first.x.to_numpy()[:, None], second.x.to_numpy()
        cross = params["corr_group.Intercept.x"] * params["sigma_group"] * params["sigma_group.x"]
        total = total + same("g") * (cross * (a + b) + params["sigma_group.x"] ** 2 * a * b)
    for name, value in params.items():
        if name.startswith("sigma_outer."):
            total = total + value**2 * same(name.removeprefix("sigma_outer."))
    if "sigma_spatial" in params:
        if distances is None:
            distances = cdist(first[["east", "north"]], second[["east", "north"]])
        field = np.nan_to_num(np.exp(-distances / params["range_spatial"]))
        total = total + params["sigma_spatial"] ** 2 * field
    return total


def plain(params):
    """The parameters of one component, without its number."""
    return params.rename(lambda name: name.removeprefix("comp1.").replace("sigma1", "sigma"))


def dense(params, data, distances=None):
    """The mean and the covariance of one normal regression's responses."""
    noise = params["sigma"] ** 2 * np.eye(len(data))
    mean = params["Intercept"] + params["x"] * data.x.to_numpy()
    return mean, shared_covariance(params, data, data, distances) + noise


def dense_loglike(params, data, distances=None):
    return stats.multivariate_normal(*dense(plain(params), data, distances)).logpdf(data.y)
