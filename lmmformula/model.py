"""The latent mixture model."""

from typing import Any, Self

import numpy as np

from lmmformula._arrays import Array
from lmmformula._messages import refuse_unknown
from lmmformula.estimation.parallel import stream
from lmmformula.mixture import Mixture
from lmmformula.posterior.intervals import weight_quantiles
from lmmformula.posterior.plan import Mixing
from lmmformula.results.fit import Fit
from lmmformula.results.mixture import LatentMixtureResults


class LatentMixture(Mixture):
    """A mixture of K regressions, with each cluster's weights drawn from a Dirichlet.

    Row j of cluster i has the density sum_k pi_ik h_k(y | x), where pi_i ~ Dir(alpha_i) and
    log alpha_ik = w_i' gamma_k (Sugasawa, Kobayashi and Kawakubo). Most users want
    `from_formula`.

    Parameters
    ----------
    endog : array_like
        The response; for the binomial family it may be two columns, successes and failures.
    exog : array_like
        The design. No intercept is added.
    groups : array_like
        Each row's cluster.
    exog_dirichlet : array_like, optional
        The Dirichlet's design, with no intercept added: a row for each row of the data, or for
        each cluster in sorted order. By default, an intercept alone.
    n_components, family, offset, exposure, missing
        As in `from_formula`.
    exog_common : array_like, optional
        Columns whose coefficients all components share.

    Examples
    --------
    >>> import numpy as np
    >>> from lmmformula import LatentMixture, datasets
    >>> data = datasets.load_sacramento()
    >>> exog = np.column_stack([np.ones(len(data)), np.log(data.sqft)])
    >>> model = LatentMixture(np.log(data.price), exog, data.zip, n_components=2)
    >>> round(model.fit().llf, 2)
    -237.8
    """

    _kind, _results_class = "LatentMixture", LatentMixtureResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        *,
        exog_dirichlet: Any = None,
        n_components: Any = range(1, 9),
        family: Any = "gaussian",
        exog_common: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        **unknown: Any,
    ) -> None:
        refuse_unknown(type(self), unknown)
        self._from_arrays(
            endog,
            exog,
            groups=groups,
            weights=exog_dirichlet,
            n_components=n_components,
            family=family,
            common=exog_common,
            offset=offset,
            exposure=exposure,
            missing=missing,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        groups: Any = None,
        dirichlet: str = "~ 1",
        n_components: Any = range(1, 9),
        family: Any = "gaussian",
        common: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        subset: Any = None,
        missing: str = "drop",
        engine: str = "formulaic",
        eval_env: Any = 0,
        **unknown: Any,
    ) -> Self:
        """Make the model from a formula. Formulas run code, so they must be trusted.

        Parameters
        ----------
        formula : str
            Each component's regression, such as ``"price ~ far + walk"``.
        data : DataFrame
            pandas or polars, a pyarrow Table, or a dict of columns. It is never changed.
        groups : str, list of str, array_like or Series
            Required. A column or index level, several whose combination is the cluster, or the
            labels themselves. A Series is matched by its index.
        dirichlet : str
            A one-sided formula of covariates that are constant within each cluster.
        n_components : int or iterable of int
            K, or the candidates to choose among.
        family : str, statsmodels family or Family
            ``"gaussian"``, ``"lognormal"``, ``"t"``, ``"gamma"``, ``"poisson"``, ``"negbin"``
            or ``"binomial"``.
        common : str, optional
            A one-sided formula of terms whose coefficients all components share.
        offset, exposure : str or array_like, optional
            Added to the linear predictor: the offset as it is, the exposure as its log.
        subset : array_like, optional
            A boolean mask, or index labels, of the rows to use.
        missing : {"drop", "raise"}
            What to do about rows with a gap in any variable that is used.
        engine : {"formulaic", "patsy"}
        eval_env : int or mapping
            Where to find names that are not columns: so many calls out, or in this mapping.

        Examples
        --------
        >>> from lmmformula import LatentMixture, datasets
        >>> model = LatentMixture.from_formula(
        ...     "np.log(price) ~ np.log(sqft)", datasets.load_sacramento(), groups="zip",
        ...     n_components=[1, 2, 3],
        ... )
        >>> model.fit().n_components
        3
        """
        refuse_unknown(cls.from_formula, unknown)
        return cls._from_formula(
            formula,
            data,
            groups=groups,
            weights=dirichlet,
            n_components=n_components,
            family=family,
            common=common,
            offset=offset,
            exposure=exposure,
            subset=subset,
            missing=missing,
            engine=engine,
            eval_env=eval_env,
        )

    @property
    def _mixing(self) -> Mixing:
        return "dirichlet"

    def _check(self) -> None:
        if self._candidates != [1]:
            self._refuse_single_rows("the total of alpha")
        super()._check()

    def _weight_quantiles(self, fit: Fit, levels: list[float], seed: int) -> Array:
        self._require_data("posterior_pi_interval")
        assert fit.posterior is not None
        if fit.mixing == "grouped":
            return np.array([fit.posterior > 1 - level for level in levels], dtype=float)
        if fit.mixing == "independent" or len(fit.posterior) == 1:
            return np.array([fit.posterior] * len(levels))
        problem, params = self._inner(fit)
        where = (problem.logh(params), problem.log_alpha(params), problem.clusters)
        return self._scaled.user_clusters(
            weight_quantiles(*where, levels, stream(seed, "intervals"))
        )
