"""One mixture of regressions for all the data."""

from typing import Any, Self

from lmmformula._messages import refuse_unknown
from lmmformula.mixture import Mixture
from lmmformula.posterior.plan import Mixing
from lmmformula.results.mixture import GlobalMixtureResults


class GlobalMixture(Mixture):
    """A finite mixture of regressions, as in flexmix and Stata's fmm.

    The weights are the same everywhere, or a multinomial logit of concomitant variables (a
    mixture of experts). With `groups`, each cluster lies wholly in one component.

    Parameters
    ----------
    endog, exog, n_components, family, exog_common, offset, exposure, missing
        As in `LatentMixture`.
    groups : array_like, optional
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

    _kind, _results_class = "GlobalMixture", GlobalMixtureResults
    _needs_groups, _mixing_argument = False, "concomitant"

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any = None,
        *,
        exog_concomitant: Any = None,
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
            weights=exog_concomitant,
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
        concomitant: str | None = "~ 1",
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
        """Make the model from a formula; see `LatentMixture.from_formula`.

        Parameters
        ----------
        groups : optional
            If given, all rows of a cluster come from one component.
        concomitant : str
            A one-sided formula for the weights' logits. With `groups`, its variables must be
            constant within each cluster.
        """
        refuse_unknown(cls.from_formula, unknown)
        return cls._from_formula(
            formula,
            data,
            groups=groups,
            weights=concomitant,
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
        return "independent" if self._labels is None else "grouped"
