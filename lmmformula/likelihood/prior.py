"""The weak prior, in standardised coordinates. docs/mathematics.md states it in full."""

from dataclasses import dataclass

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.blocks.base import PooledFit, PriorTerms
from lmmformula.likelihood.components.spec import kind_of_each
from lmmformula.likelihood.components.stack import Components
from lmmformula.likelihood.layout import Layout
from lmmformula.likelihood.parameters import Arrays, Params


@dataclass(frozen=True, kw_only=True)
class WeakPrior:
    """The product of the priors of a model's blocks of parameters, for any number of components."""

    centre: Params  # with a component for each kind
    precision: Params  # likewise; 0 where a block's prior is not normal
    strength: float  # of the penalty on a component's variance

    @classmethod
    def of(cls, layout: Layout, components: Components, pooled: Params) -> "WeakPrior":
        """Return the prior for these `components`, with each block centred on the `pooled` fit.

        `layout` and `pooled` have one component of each kind.
        """
        fit = PooledFit(components.with_counts(None).take(components.repeated.fair), pooled)
        moments = {block: block.prior_moments(fit) for block in layout.blocks}
        return cls(
            centre=layout.gather(lambda block: moments[block][0]),
            precision=layout.gather(lambda block: moments[block][1]),
            strength=components.repeated.n_obs**-0.5,
        )

    def terms(self, layout: Layout) -> PriorTerms:
        """Return the prior's centre, precision and strength for the components of `layout`.

        A parameter that components share has its precision divided among them, so it counts once.
        """
        kinds = np.array(kind_of_each(self.centre.n_components, layout.n_components))
        precision = self.precision.reorder(kinds).arrays()
        for _, key, entries in layout.shared:
            sharers = max(np.count_nonzero(precision[key][entries]), 1)
            precision[key] = np.where(entries, precision[key] / sharers, precision[key])
        return PriorTerms(self.centre.reorder(kinds), Params.from_arrays(precision), self.strength)

    def at(self, params: Params, layout: Layout) -> tuple[Array, Params]:
        """Return the log prior density at `params`, up to a constant, and its gradient.

        It is summed over the blocks of `layout`. Leading axes of `params` run over several fits.
        """
        terms = self.terms(layout)
        total = np.zeros(params.gamma.shape[:-2])
        gradient: Arrays = {}
        for block in layout.blocks:
            value, own = block.log_prior(params, terms)
            total = total + value
            gradient |= own
        return total, Params.from_arrays(gradient)
