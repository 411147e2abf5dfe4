"""One regression with a random intercept."""

from collections.abc import Mapping
from typing import Never, Self

from lmmformula._messages import refuse_options, refuse_unknown
from lmmformula._typing import (
    Column,
    CovType,
    Data,
    EffectsCovariance,
    Engine,
    Missing,
    Progress,
    Scope,
    Seed,
    Values,
)
from lmmformula.estimation.intercept import fit_intercept
from lmmformula.families.lookup import FamilyLike
from lmmformula.models.base import Model
from lmmformula.records.checks import check_effects
from lmmformula.records.error_clusters import Errors
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes.advice import with_advice_alone
from lmmformula.results.intercept import RandomInterceptResults, intercept_parameters

_NO_MIXTURE = {
    "inflate": "it has no mixing weights. Use LatentMixture with n_components=1, inflate= and "
    "random_intercept=True",
    "components": "it has one regression. Use LatentMixture with random_intercept=True",
    "common": "it has one regression, so put those terms in the formula",
    "common_shape": "it has one regression, and so one shape. Leave it out",
}


class RandomIntercept(Model[RandomInterceptResults]):
    """One regression, with a normal intercept for each cluster added to its linear predictor.

    It is the model of lme4's ``lmer`` and ``glmer`` with ``(1 | group)``. `re_formula` adds random
    slopes.

    It is fitted by maximum likelihood, not REML, so that its BIC compares with the mixtures'.

    Parameters
    ----------
    endog, exog, groups, family, offset, missing
        As in `LatentMixture`.
    exposure, freq_weights, sampling_weights, exog_re, re_cov
        Likewise.

    Examples
    --------
    >>> from lmmformula import RandomIntercept, datasets
    >>> model = RandomIntercept.from_formula(
    ...     "np.log(price) ~ np.log(sqft)", datasets.load_sacramento(), groups="zip"
    ... )
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': 6.15, 'np.log(sqft)': 0.85, 'sigma': 0.29, 'sigma_group': 0.24}
    """

    _kind = "RandomIntercept"
    _results_class = RandomInterceptResults

    def __init__(
        self,
        endog: Values,
        exog: Values,
        groups: Values,
        *,
        family: FamilyLike = "gaussian",
        offset: Values | None = None,
        missing: Missing = "drop",
        exposure: Values | None = None,
        freq_weights: Values | None = None,
        sampling_weights: Values | None = None,
        exog_re: Values | None = None,
        re_cov: EffectsCovariance = "full",
        **unknown: Never,
    ) -> None:
        refuse_options("RandomIntercept", unknown, _NO_MIXTURE)
        refuse_unknown(type(self), unknown)
        super().__init__(
            endog,
            exog,
            groups=groups,
            family=family,
            offset=offset,
            missing=missing,
            exposure=exposure,
            freq_weights=freq_weights,
            sampling_weights=sampling_weights,
            exog_re=exog_re,
            re_cov=re_cov,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        groups: Column | None = None,
        family: FamilyLike = "gaussian",
        offset: Column | None = None,
        subset: Values | None = None,
        missing: Missing = "drop",
        engine: Engine = "formulaic",
        eval_env: Scope = 0,
        exposure: Column | None = None,
        freq_weights: Column | None = None,
        sampling_weights: Column | None = None,
        re_formula: str | None = None,
        re_cov: EffectsCovariance = "full",
        **unknown: Never,
    ) -> Self:
        """Make the model from a formula.

        Parameters
        ----------
        formula, data, groups, family, offset, subset
            As in `LatentMixture.from_formula`.
        missing, engine, eval_env, exposure, freq_weights, sampling_weights, re_formula, re_cov
            Likewise.

        Returns
        -------
        RandomIntercept
        """
        refuse_options("RandomIntercept", unknown, _NO_MIXTURE)
        refuse_unknown(cls.from_formula, unknown)
        return cls._from_formula(
            formula,
            data,
            groups=groups,
            family=family,
            offset=offset,
            subset=subset,
            missing=missing,
            exposure=exposure,
            freq_weights=freq_weights,
            sampling_weights=sampling_weights,
            re_formula=re_formula,
            re_cov=re_cov,
            engine=engine,
            eval_env=eval_env,
        )

    @classmethod
    def _check(cls, spec: Specification) -> None:
        check_effects(spec)
        super()._check(spec)

    @property
    def param_names(self) -> list[str]:
        """The coefficients, any shape parameters, and the spread of the random effects."""
        return [parameter.name for parameter in intercept_parameters(self._spec)]

    def fit(
        self,
        *,
        rng: Seed = 0,
        n_jobs: int | None = 1,
        progress: Progress = "auto",
        cov_type: CovType = "nonrobust",
        cov_kwds: Mapping[str, Column] | None = None,
        **unknown: Never,
    ) -> RandomInterceptResults:
        """Fit by maximum likelihood.

        Parameters
        ----------
        rng, n_jobs, progress
            These have no effect. They are accepted so that one call can fit any of the four models.
        cov_type, cov_kwds
            As in `LatentMixture.fit`.

        Returns
        -------
        RandomInterceptResults
        """
        refuse_unknown(self.fit, unknown)
        errors = Errors.of(self._spec, cov_type, cov_kwds, self._source)
        estimates = fit_intercept(self._spec, errors)
        return self._finish(self._spec, with_advice_alone(self._spec, estimates))
