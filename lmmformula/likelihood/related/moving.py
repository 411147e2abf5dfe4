"""The groups' sites at parameters near the estimates, without another E-step."""

from dataclasses import dataclass, replace

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.mixing.plan import CLIMBING
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.pooled import off_zero
from lmmformula.likelihood.random_effects.problem import EffectsProblem
from lmmformula.likelihood.related.conditional import Cavities
from lmmformula.likelihood.related.normal import Sites
from lmmformula.likelihood.related.problem import RelatedProblem
from lmmformula.likelihood.related.propagation import own_variance, widened
from lmmformula.likelihood.standardise import Standardised


@dataclass(frozen=True, kw_only=True)
class MovingSites:
    """The sites to first order in the parameters. The arrays are in standardised coordinates."""

    scaled: Standardised
    unrelated: EffectsProblem
    params: Params
    sites: Sites
    copies: Array  # the groups' sampling weights within their outer groups
    mean: Array  # of each group's shared effect
    jacobian: Array  # of the sites' linear terms: the parameters of `unrelated` x groups

    @classmethod
    def of(cls, scaled: Standardised, mixing: Mixing, user: Params) -> "MovingSites":
        """Linearise the sites about the `user`'s estimates, at which the weights follow `mixing`.

        A site's slope moves with a parameter as that parameter's score moves with the cavity.
        """
        problem = scaled.problem.with_mixing(mixing)
        assert isinstance(problem, RelatedProblem)
        # With no variance at all, the integrals say nothing of a site's precision.
        params = off_zero(problem, scaled.from_user(user))
        step = problem.e_step(params, CLIMBING, np.random.default_rng(0))
        origin = step.origin
        mean, variance = origin.conditional.cavities
        unrelated = replace(problem.unrelated, weights=None)
        moved = step.extrapolated(origin, Cavities(mean + 1.0, variance))
        before, after = (unrelated.cluster_scores(params, t.found) for t in (origin.tilted, moved))
        return cls(
            scaled=scaled,
            unrelated=unrelated,
            params=params,
            sites=origin.sites,
            copies=problem.copies,
            mean=origin.posterior.mean,
            jacobian=(after - before) * (1 + origin.sites.precision * variance),
        )

    def at(self, users: Params, typical: Params) -> tuple[Sites, Array]:
        """Return the weighted sites under several `users`' parameters, along their leading axis.

        They share the precisions at `typical`, and the linear terms are draws x groups. Also return
        the estimates of the shared effects. All are in the user's units and order of groups.
        """
        scaled = self.scaled
        layout = self.unrelated.layout(self.params.n_components)
        drawn = Params.stack([scaled.from_user(users[at]) for at in range(len(users.coef))])
        # Variances, and the total of alpha, may be drawn too far off for a first-order term.
        in_gamma = drawn.gamma - self.params.gamma
        near = replace(
            drawn,
            gamma=drawn.gamma - in_gamma.mean(axis=1, keepdims=True),
            group=np.broadcast_to(self.params.group, drawn.group.shape),
        )
        moves = layout.pack(near) - layout.pack(self.params)
        effects = self.unrelated.effects
        more = own_variance(effects, scaled.from_user(typical)) - own_variance(effects, self.params)
        sites = Sites(self.sites.precision, self.sites.linear + moves @ self.jacobian)
        precision, linear = map(scaled.user_clusters, widened(sites, more).times(self.copies))
        unit = scaled.units.factor[-1]
        return Sites(precision / unit**2, linear / unit), unit * scaled.user_clusters(self.mean)
