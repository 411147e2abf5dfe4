"""One mixture of regressions for all the data."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Never, Self

from lmmformula._typing import (
    Column,
    Data,
    EffectsCovariance,
    Engine,
    Intercepts,
    Method,
    Missing,
    NComponents,
    Scope,
    SpatialMetric,
    Values,
    WeightScaling,
)
from lmmformula.families.lookup import FamilyLike
from lmmformula.models.component import Component
from lmmformula.models.mixture import Mixture
from lmmformula.results.latent_and_global import GlobalMixtureResults


class GlobalMixture(Mixture[GlobalMixtureResults]):
    """A finite mixture of regressions, as in flexmix and Stata's fmm.

    The weights are the same everywhere, or a multinomial logit of concomitant variables (a
    mixture of experts). With `groups`, each cluster lies wholly in one component.

    Parameters
    ----------
    endog, exog, n_components, family, exog_common, offset, exposure, missing
        As in `LatentMixture`.
    random_intercept, freq_weights, sampling_weights, inflate, components, common_shape
        Likewise.
    group_weights, weight_scaling
        Likewise.
    exog_re, re_cov
        Likewise. With these it is the growth mixture model.
    outer_groups, spatial, spatial_metric
        Likewise. They need `groups`.
    groups : array_like, optional
        Each row's cluster.
    exog_concomitant : array_like, optional
        The weights' design, with no intercept added.

    Examples
    --------
    >>> from lmmformula import GlobalMixture, datasets
    >>> model = GlobalMixture.from_formula(
    ...     "np.log(price) ~ np.log(sqft)", datasets.load_sacramento(), groups="zip", n_components=2
    ... )
    >>> round(model.fit().llf, 1)
    -241.2
    """

    _kind = "GlobalMixture"
    _results_class = GlobalMixtureResults
    _needs_groups = False
    _mixing_argument = "concomitant"
    _methods: ClassVar[Mapping[str, Method]] = {"mcem": "em", "em": "em"}
    _estimators = ("auto",)

    def __init__(
        self,
        endog: Values,
        exog: Values,
        groups: Values | None = None,
        *,
        exog_concomitant: Values | None = None,
        n_components: NComponents = range(1, 9),
        family: FamilyLike = "gaussian",
        exog_common: Values | None = None,
        offset: Values | None = None,
        exposure: Values | None = None,
        missing: Missing = "drop",
        random_intercept: Intercepts = False,
        freq_weights: Values | None = None,
        sampling_weights: Values | None = None,
        inflate: float | None = None,
        components: Sequence[Component] | None = None,
        common_shape: bool = False,
        exog_re: Values | None = None,
        re_cov: EffectsCovariance = "full",
        group_weights: Values | None = None,
        weight_scaling: WeightScaling = "effective",
        outer_groups: Values | None = None,
        spatial: Values | None = None,
        spatial_metric: SpatialMetric = "euclidean",
        **unknown: Never,
    ) -> None:
        super().__init__(locals())

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        groups: Column | None = None,
        concomitant: str | None = "~ 1",
        n_components: NComponents = range(1, 9),
        family: FamilyLike = "gaussian",
        common: str | None = None,
        offset: Column | None = None,
        exposure: Column | None = None,
        subset: Values | None = None,
        missing: Missing = "drop",
        engine: Engine = "formulaic",
        eval_env: Scope = 0,
        random_intercept: Intercepts = False,
        freq_weights: Column | None = None,
        sampling_weights: Column | None = None,
        inflate: float | None = None,
        components: Sequence[Component] | None = None,
        common_shape: bool = False,
        re_formula: str | None = None,
        re_cov: EffectsCovariance = "full",
        group_weights: Column | None = None,
        weight_scaling: WeightScaling = "effective",
        outer_groups: Column | None = None,
        spatial: Column | None = None,
        spatial_metric: SpatialMetric = "euclidean",
        **unknown: Never,
    ) -> Self:
        """Make the model from a formula.

        Parameters
        ----------
        groups : optional
            If given, all rows of a cluster come from one component.
        concomitant : str
            A one-sided formula for the weights' logits. With `groups`, its variables must be
            constant within each cluster.
        formula, data, n_components, family, common, offset, exposure
            As in `LatentMixture.from_formula`.
        subset, missing, engine, eval_env, random_intercept, freq_weights, sampling_weights
            Likewise.
        group_weights, weight_scaling
            Likewise.
        inflate, components, common_shape, re_formula, re_cov, outer_groups, spatial, spatial_metric
            Likewise.

        Returns
        -------
        GlobalMixture
        """
        return cls._from_formula(locals())
