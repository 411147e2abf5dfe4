"""From a start to a maximum, which may lie at a limit of alpha."""

from dataclasses import dataclass, replace

import numpy as np

from lmmformula._random import stream
from lmmformula.estimation import finish, starts
from lmmformula.estimation.solution import Solution, solution_at
from lmmformula.likelihood import limits
from lmmformula.likelihood.mixing import Mixing
from lmmformula.likelihood.mixing.plan import CLIMBING, CURVATURE, TRYING, Effort
from lmmformula.likelihood.parameters import Params
from lmmformula.likelihood.pooled import off_zero
from lmmformula.likelihood.problem import Problem
from lmmformula.records.evidence import Evidence

# A limit of alpha is climbed to if, at the interior's parameters, it trails by less than this plus
# one for each coefficient.
_NEAR_LIMIT = 10.0
_MARGIN = 4.0  # in log-likelihood: what another maximum may gain by chance, beside its parameters
_CHEAP = 10_000  # independent rows; a table and its repeated rows then give the same digits
_TWINS = 0.1  # a further component that gains less has only split another in two


@dataclass(frozen=True, kw_only=True)
class Maximiser:
    """Climbs from starts to maxima of one problem, which may lie at a limit of alpha.

    With `brief`, its methods use rougher E-steps, which serve a K that cannot win.
    """

    problem: Problem
    maxiter: int
    seed: int

    def _climb(
        self, mixing: Mixing, params: Params, brief: bool, effort: Effort = CLIMBING
    ) -> Solution | None:
        """Climb from `params` under this `mixing`, and return the maximum; None if it collapses.

        The components are put in order, and the log-likelihood is evaluated afresh. The climb's
        E-steps have this `effort`, or less if it is `brief`.
        """
        problem = self.problem.with_mixing(mixing).with_memory()
        k = params.n_components
        rng = stream(self.seed, f"finish {mixing.name}", k)
        effort = TRYING if brief and not problem.is_exact(k, effort) else effort
        params = off_zero(problem, params) if self.maxiter else params
        found = finish.climb(problem, params, self.maxiter, rng, effort)
        if found.collapsed:
            return None
        is_cheap = self.problem.mixing.rows_independent and problem.n_rows <= _CHEAP
        is_polished = k == 1 or (is_cheap and found.converged and not brief)
        params = finish.polish(problem, found.params) if is_polished else found.params
        params = problem.ordered(params)
        solution = solution_at(problem, params, self.seed, converged=found.converged, roughly=brief)
        return replace(solution, trace=tuple(found.trace or [found.llf]))

    def maximise(self, params: Params, *, brief: bool) -> Solution | None:
        """Return the maximum reached from `params`, or at a limit of alpha if that is as high.

        Each limit whose likelihood is near is climbed too, and those that come close are noted in
        the solution. It returns None if the first climb collapses.
        """
        best = self._climb(self.problem.mixing, params, brief)
        close = []
        if best is None:
            return None
        size = params.coef.size
        for mixing in limits.reachable(self.problem, params.n_components):
            at_limit = self.problem.with_mixing(mixing)
            there = at_limit.rough_loglike(best.params, stream(self.seed, "limit"))
            if there < best.llf - _NEAR_LIMIT - size:
                continue
            limit = self._climb(mixing, best.params, brief)
            # Its maxima differ by about a half for each coefficient, as overfitting goes.
            if limit is None or limit.llf > best.llf - _MARGIN - size / 2:
                close.append(mixing)
            best = self.with_limit(best, limit, brief) if limit else best
        return replace(best, close_limits=tuple(close))

    def refined(self, found: Solution) -> Solution | None:
        """Climb on from `found` with less Monte Carlo noise, and return the new maximum.

        The noise may have let the first climb stop on a shoulder. It returns None if the further
        climb collapses, does not converge, or ends lower.
        """
        further = self._climb(found.mixing, found.params, False, CURVATURE)
        floor = found.objective - 2 * found.llf_mcse
        if further is None or not further.converged or further.objective < floor:
            return None
        return replace(further, evidence=found.evidence.raised(found.llf, further.llf))

    def with_limit(self, best: Solution, limit: Solution, brief: bool) -> Solution:
        """Return the higher of the fits `best` and `limit`, the latter at a limit of alpha.

        The limit is preferred if they cannot be told apart. If it is clearly higher, the interior
        beside it is first climbed too.
        """
        if limit.llf > best.llf + 0.01 + 2 * best.llf_mcse:
            # The limit found another maximum, and the interior beside it may be higher still.
            start = limits.inside(self.problem, limit.params, limit.mixing)
            beside = self._climb(self.problem.mixing, start, brief)
            best = beside if beside and beside.llf > best.llf else best
        return limit if limit.llf > best.llf - 1e-4 - min(2 * best.llf_mcse, 0.05) else best

    def nested(
        self, solutions: dict[int, Solution | None], searched: dict[int, float]
    ) -> dict[int, Solution | None]:
        """Return `solutions`, with each K refitted that has no fit or lies below a smaller K.

        A larger K nests a smaller one, so the new fit is grown from that. Only the K in `searched`
        are refitted; it holds the highest log-likelihood that the search of each had reached.
        """
        smaller = None
        for k, found in sorted(solutions.items()):
            if smaller and k in searched and self._falls(found, smaller):
                # Where a spike gained more than noise could, twins would hide what is in the data.
                noise = _MARGIN + self.problem.layout(k).size
                is_spike = found is None and searched[k] > smaller.llf + noise
                found = self._mended(found, smaller, k)
                if is_spike and found and found.llf < smaller.llf + _TWINS:
                    found = None
                solutions[k] = found
            smaller = found or smaller
        return solutions

    def _falls(self, found: Solution | None, smaller: Solution) -> bool:
        """Return whether `found` is missing, or has a lower likelihood than the `smaller` K.

        The gap must exceed the Monte Carlo error. Under a prior, which charges for each component,
        a lower likelihood does not count.
        """
        if found is None:
            return True
        error = 1e-7 + np.hypot(found.llf_mcse, smaller.llf_mcse)
        return self.problem.prior is None and found.llf < smaller.llf - error

    def _mended(self, lower: Solution | None, smaller: Solution, k: int) -> Solution | None:
        """Return a fit with `k` components to replace `lower`, grown from the `smaller` fit.

        The largest component of that is split into near copies, and climbed from. If this fails or
        ends lower, exact copies are returned, which have the smaller fit's likelihood. Where copies
        are no maximum, as under a prior, `lower` is kept.
        """
        brief = lower is None or lower.evidence.brief
        twins, resp = starts.with_twins(self.problem, smaller.params, smaller.resp, k)
        found: Solution | None
        if lower and brief and lower.llf_mcse:  # a rough climb could do no better
            found = lower
        else:
            near = starts.nudged(self.problem, twins, smaller.resp, stream(self.seed, "grow", k))
            if smaller.mixing != self.problem.mixing:
                near = limits.inside(self.problem, near, smaller.mixing)
            found = self.maximise(near, brief=brief)
        if found is None or not found.converged or self._falls(found, smaller):
            if self.problem.level is None or self.problem.prior:  # twins are then no maximum
                return lower or found
            order = self.problem.components.order(twins)
            found = replace(
                smaller, params=twins.reorder(order), resp=resp[order], trace=(smaller.llf,)
            )
            if smaller.effects is not None:
                problem = self.problem.with_mixing(smaller.mixing)
                again = solution_at(problem, found.params, self.seed, converged=True, roughly=brief)
                found = replace(found, effects=again.effects)
        evidence = Evidence.of_climb("split", found.llf, found.trace)
        return replace(found, evidence=replace(evidence, brief=brief))
