"""The linear model with a random intercept, fitted by statsmodels' MixedLM."""

import warnings
from typing import Any, Self

import numpy as np
from statsmodels.regression.mixed_linear_model import MixedLM

from lmmformula._arrays import Array
from lmmformula._messages import refuse_unknown
from lmmformula.base import Model
from lmmformula.estimation.information import Covariance
from lmmformula.estimation.layout import Layout, Params
from lmmformula.estimation.parallel import numerics
from lmmformula.estimation.standardise import Standardised
from lmmformula.exceptions import EstimationError
from lmmformula.results.intercept import InterceptFit, RandomInterceptResults


class RandomIntercept(Model):
    """y = x'b + u_i + e, with normal u_i and e. It is Gaussian only.

    It is fitted by maximum likelihood, not REML, so that its BIC compares with the mixtures'.

    Parameters
    ----------
    endog, exog, groups, offset, missing
        As in `LatentMixture`.
    family : "gaussian"

    Examples
    --------
    >>> from lmmformula import RandomIntercept, datasets
    >>> model = RandomIntercept.from_formula(
    ...     "np.log(price) ~ np.log(sqft)", datasets.load_sacramento(), groups="zip"
    ... )
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': 6.15, 'np.log(sqft)': 0.85, 'sigma': 0.29, 'sigma_group': 0.24}
    """

    _kind, _results_class = "RandomIntercept", RandomInterceptResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        *,
        family: Any = "gaussian",
        offset: Any = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        refuse_unknown(type(self), unknown)
        self._from_arrays(endog, exog, groups=groups, family=family, offset=offset, missing=missing)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        family: Any = "gaussian",
        offset: Any = None,
        subset: Any = None,
        missing: str = "drop",
        engine: str = "formulaic",
        eval_env: Any = 0,
        **unknown: Any,
    ) -> Self:
        """Make the model from a formula; see `LatentMixture.from_formula`."""
        refuse_unknown(cls.from_formula, unknown)
        return cls._from_formula(
            formula,
            data,
            groups=groups,
            family=family,
            offset=offset,
            subset=subset,
            missing=missing,
            engine=engine,
            eval_env=eval_env,
        )

    def _configure(self, *settings: Any) -> None:
        super()._configure(*settings)
        if self.family._describe() != "gaussian":
            raise ValueError(
                "RandomIntercept is Gaussian only, so it takes no "
                f"family={self.family._describe()!r}. Transform the response, or use one of the "
                "mixtures."
            )

    def _check(self) -> None:
        self._refuse_single_rows("the variance between clusters")
        super()._check()

    @property
    def param_names(self) -> list[str]:
        """The coefficients, then the standard deviations within and between clusters."""
        return [*self.exog_names, "sigma", "sigma_group"]

    def fit(
        self, *, rng: Any = 0, n_jobs: int | None = 1, progress: bool | str = "auto", **unknown: Any
    ) -> RandomInterceptResults:
        """Fit by maximum likelihood. The options have no effect.

        They are accepted so that one call can fit any of the four models.
        """
        refuse_unknown(self.fit, unknown)
        layout = Layout(1, tuple(self.exog_names), ("sigma",), (), ("",), True)
        with numerics():
            scaled = Standardised.of(self._require_data("fit"), self.family, "grouped", layout)
            self._latest = RandomInterceptResults(self._but(), _fit(scaled, self.endog_names))
        return self._latest._warn()


def _fit(scaled: Standardised, name: str) -> InterceptFit:
    problem, clusters = scaled.problem, scaled.problem.clusters
    y = problem.y - (0.0 if problem.offset is None else problem.offset)
    ols = problem.x @ y / len(y)
    residual = y - ols @ problem.x
    unit = np.sqrt(np.mean(residual**2))
    within = residual - (clusters.sum(residual) / clusters.sizes)[clusters.of_row]
    if not within.std() > 1e-9 * problem.spread:
        raise EstimationError(f"{name!r} is fitted exactly within clusters, so sigma would be 0.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its boundary and convergence are reported by the results
        model = MixedLM(residual / unit, problem.x.T, clusters.of_row)
        found = model.fit(reml=False, method=["bfgs", "powell"], gtol=1e-7)
    coef, sigma, tau = (
        ols + unit * found.fe_params,
        unit * np.sqrt(found.scale),
        unit * np.sqrt(found.cov_re[0, 0]),
    )
    llf, ols_llf = (
        found.llf - len(y) * np.log(unit),
        -len(y) / 2 * (np.log(2 * np.pi * unit**2) + 1),
    )
    if boundary := not ols_llf + 1e-7 < llf < np.inf:
        coef, sigma, tau, llf = ols, unit, 0.0, ols_llf
    shrink = tau**2 / (sigma**2 + clusters.sizes * tau**2)
    effects = shrink * clusters.sum(y - coef @ problem.x)
    user = scaled.to_user(Params(coef[None], np.zeros((1, 1)), np.zeros(0), np.zeros((1, 1)))).coef[
        0
    ]
    return InterceptFit(
        np.append(user, [sigma, tau]),
        _covariance(scaled, sigma, tau, shrink),
        float(llf),
        bool(found.converged or boundary),
        scaled.user_clusters(effects),
        scaled.user_clusters(shrink * sigma**2),
    )


def _covariance(scaled: Standardised, sigma: float, tau: float, shrink: Array) -> Covariance:
    """The inverse Fisher information, in which coefficients and variances are orthogonal."""
    x, sizes = scaled.problem.x, scaled.problem.clusters.sizes
    sums, p = scaled.problem.clusters.sum(x), len(x)
    root, flat = np.zeros((p + 2, p + 2)), np.zeros((p + 2, int(tau == 0)))
    gls = (x @ x.T - (sums * shrink) @ sums.T) / sigma**2
    root[:p, :p] = scaled.x_basis.to_user() @ np.linalg.inv(np.linalg.cholesky(gls)).T
    if tau == 0:
        root[p, p], flat[-1] = sigma / np.sqrt(2 * sizes.sum()), sigma
        return Covariance(root, flat)
    slopes = np.array([np.full(len(sizes), sigma), sizes * tau]) / (sigma**2 + sizes * tau**2)
    information = 2 * slopes @ slopes.T + np.diag([2 * (sizes - 1).sum() / sigma**2, 0.0])
    root[p:, p:] = np.linalg.inv(np.linalg.cholesky(information)).T
    return Covariance(root, flat)
