"""The notes on a latent or a global mixture, and on the one regression of `RandomIntercept`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.exceptions import BoundaryWarning, ConvergenceWarning, DataWarning
from lmmformula.likelihood.names import Parameter
from lmmformula.records.covariance import Covariance
from lmmformula.records.estimates import COLLAPSED, Candidate, MixtureEstimates
from lmmformula.records.specification import Specification
from lmmformula.reporting.notes import related
from lmmformula.reporting.notes.findings import explains_components
from lmmformula.reporting.notes.fit import (
    Note,
    on_errors,
    on_names,
    on_parameters,
    on_quadrature,
    on_small_error,
    size_of,
)

_VISIBLE_NOISE = 0.005  # in a standard error, relative: less would be printed as 0%
_LARGE_NOISE = 0.02  # the same: from here on, noise alone can hide a maximum
_SAME = 1.0  # in BIC: searches that end closer do not disagree
_EMPTY = 0.01  # rows; a point mass with fewer has run to its boundary
_NO_DOUBT = "That does not put the choice of K in doubt."
_AT_LIMIT = {  # of the total of alpha: what it means, and the GlobalMixture that it is
    "zero": ("Each group lies wholly in one component", "with groups"),
    "infinity": ("Groups do not differ at random in their mixing weights", "without groups"),
}


@dataclass(frozen=True, kw_only=True)
class MixtureNotes:
    """The notes on a mixture at the one K of `spec`."""

    spec: Specification
    estimates: MixtureEstimates
    covariance: Covariance
    parameters: Sequence[Parameter]  # as the results name them

    def all(self) -> list[Note]:
        """In order of importance: a failure, a better model, doubts, and then how to read it."""
        return [
            *self._on_names(),
            *self._on_convergence(),
            *related.on_settling(self._candidate),
            *(Note(remark, DataWarning) for remark in self.estimates.remarks),
            *map(Note, self.estimates.advice),
            *self._on_search(),
            *self._on_boundaries(),
            *self._on_selection(),
            *self._on_mass(),
            *related.on_relations(self.spec, self._candidate),
            *self._on_likelihood(),
            *self._on_errors(),
        ]

    @property
    def _k(self) -> int:
        return self.spec.candidates[0]

    @property
    def _candidate(self) -> Candidate:
        return self.estimates.candidates[self._k]

    @property
    def _is_mixture(self) -> bool:
        """False for `RandomIntercept`, which has no options for components, starts or priors."""
        return self.spec.kind != "RandomIntercept"

    @property
    def _or_prior(self) -> str:
        is_open = self._is_mixture and not self.estimates.options.prior
        return ", or fit with prior='weak'" if is_open else ""

    def _on_names(self) -> list[Note]:
        """Only where parameters have no component's number can a regressor take another's name."""
        labels = [parameter.label for parameter in self.spec.layout(self._k).parameters]
        return [] if self._is_mixture else on_names(labels)

    def _on_convergence(self) -> Iterator[Note]:
        if self.estimates.applied:
            yield Note("These parameters were estimated on other data, and applied to these rows.")
        simpler = "Try fewer terms, or another family."
        if not self._candidate.converged:
            cure = "Raise maxiter, or try fewer components." if self._is_mixture else simpler
            yield Note(f"The fit did not converge. {cure}", ConvergenceWarning)
        elif not self.covariance.concave:
            cure = "Raise n_starts, or try fewer components." if self._is_mixture else simpler
            is_noisy = self.covariance.noise > _LARGE_NOISE
            doubt = ", unless simulation error only makes it seem so" if is_noisy else ""
            yield Note(
                f"The fit is not at a maximum: the likelihood curves upward there{doubt}. Do not "
                f"rely on the standard errors. {cure}",
                ConvergenceWarning,
            )

    def _on_mass(self) -> Iterator[Note]:
        if (mass := self.spec.recipe.inflate) is None:
            return
        share = self._candidate.shares[0]
        yield Note(
            f"Component 1 is a point mass at {mass:g}, with {share:.1%} of the rows. It has no "
            "regression, and n_components does not count it."
        )

    def _on_empty_mass(self, lost: list[str]) -> Note:
        """`lost` are the mixing weights' parameters that it leaves without standard errors."""
        why = "The regressions account for that value without it, so leave inflate out."
        if self.spec.mixing.shares_label:
            why = (
                "GlobalMixture with groups puts only whole groups there. For excess values in "
                "single rows, use LatentMixture, or leave groups out."
            )
        text = f"The point mass of inflate={self.spec.recipe.inflate:g} is empty. {why}"
        if lost:
            text = f"Not identified, and so without standard errors: {some(lost)}. {text}"
        return Note(text, BoundaryWarning)

    def _on_search(self) -> Iterator[Note]:
        evidence = self._candidate.evidence
        if evidence.brief:
            k = self.spec.counted(self._k)
            yield Note(
                f"K = {k} was far behind the best K, so its search was brief and this may be a "
                f"local maximum. For a full search, fit with n_components={k}."
            )
        elif self._k > 1 and (said := list(self._on_disagreement())):
            is_settled = said[-1] == _NO_DOUBT
            yield Note(" ".join(said), brief="some searches ended lower" if is_settled else None)
        if self.estimates.options.prior:
            yield Note(
                "With prior='weak', the estimates are the posterior mode (penalised maximum "
                "likelihood). The standard errors include the prior; the log-likelihood does not."
            )

    def _shortfalls(self, k: int) -> Array:
        """How much higher in BIC each search ended than the maximum at that K."""
        fit, effective = self.estimates.candidates[k], self.spec.effective
        gaps = 2 * effective(1.0) * (fit.llf - np.array(fit.evidence.starts.get("llf", [])))
        gaps = gaps[~np.isnan(gaps)]
        return gaps * (gaps > _SAME + 4 * effective(fit.llf_mcse))

    def _rivals(self) -> list[int] | None:
        """The K that trail by less than a typical search, theirs or this K's, falls short."""
        estimates = self.estimates
        if len(estimates.candidates) == 1 or estimates.cv or self._k != estimates.chosen(self.spec):
            return None

        def doubt(k: int) -> float:
            gaps = self._shortfalls(k)
            return (
                float(np.median(gaps))
                if len(gaps) and not estimates.candidates[k].evidence.brief
                else 0.0
            )

        behind = (badness := estimates.badness(self.spec)).drop(self._k) - badness[self._k]
        return [
            self.spec.counted(k) for k, gap in behind.items() if gap < max(doubt(self._k), doubt(k))
        ]

    def _on_disagreement(self) -> Iterator[str]:
        evidence, gaps, rivals = self._candidate.evidence, self._shortfalls(self._k), self._rivals()
        if evidence.is_unconfirmed:
            yield (
                "Only one search reached this maximum, so it may be a local one, and another seed "
                "may give other estimates."
            )
        if len(gaps := gaps[gaps > 0]):
            sizes = " to ".join(dict.fromkeys(f"{gap:,.1f}" for gap in (gaps.min(), gaps.max())))
            searches = len(evidence.starts["llf"])
            yield f"Of {searches} searches, {len(gaps)} ended {sizes} higher in BIC."
        if rivals:
            which = " or ".join(map(str, rivals))
            yield f"The choice of K is in doubt: K = {which} trails by less than searches disagree."
        elif rivals is not None and len(gaps):
            yield _NO_DOUBT
        if rivals or evidence.is_unconfirmed:
            yield "Raise n_starts, or try fewer components."

    def _on_boundaries(self) -> Iterator[Note]:
        candidate = self._candidate
        errors = self.covariance.errors
        is_mixing = np.array([parameter.role == "mixing" for parameter in self.parameters])
        if (limit := candidate.mixing.boundary) and candidate.mixing != self.spec.mixing:
            meaning, groups = _AT_LIMIT[limit]
            also = ", plus " + (
                "random effects" if self.spec.effects.has_terms else "a random intercept"
            )
            also *= bool(self.spec.effects)
            yield Note(
                f"{meaning}: the total of alpha goes to {limit}. The model is then GlobalMixture "
                f"{groups}{also}. The Dirichlet parameters have no standard errors, and only "
                "their differences matter. The other standard errors remain valid.",
                BoundaryWarning,
            )
            # That explains their NaN, which the next note is then not to repeat.
            errors = np.where(is_mixing, 0.0, errors)
        if self.spec.n_masses and candidate.shares[0] * self.spec.nobs < _EMPTY:
            lost = compress(self.parameters, is_mixing & np.isnan(errors))
            yield self._on_empty_mass([parameter.name for parameter in lost])
            errors = np.where(is_mixing, 0.0, errors)
        on_range, errors = related.on_range(self.spec, candidate, errors)
        yield from on_range
        fewer = "components or terms" if self._k > 1 else "terms"
        cure = f"Try fewer {fewer}{self._or_prior}."
        yield from on_parameters(self.spec, self.parameters, candidate.vector, errors, cure=cure)

    def _on_selection(self) -> Iterator[Note]:
        fitted, skipped = self.estimates.candidates, self.estimates.skipped
        is_largest = self._k == max(fitted)
        for reason in dict.fromkeys(skipped.values()):
            which = [k for k, why in skipped.items() if why == reason]
            text = f"Skipped K = {', '.join(str(self.spec.counted(k)) for k in which)}: {reason}."
            # A collapse matters where it, and not the criterion, kept K from rising.
            if reason == COLLAPSED and is_largest and max(which) > self._k:
                cure = f"Look for outliers, heaping or top-coding in the response{self._or_prior}."
                yield Note(f"{text} {cure}", DataWarning)
            else:
                yield Note(text)
        any_brief = any(fit.evidence.brief for fit in fitted.values())
        if any_brief and not self._candidate.evidence.brief:
            yield Note(
                "A K whose effort is 'brief' was too far behind for a full search, and may be at "
                "a local maximum. To use that K, fit it alone.",
                brief="a K far behind was searched briefly",
            )
        if len(fitted) > 1 and is_largest:
            yield self._on_largest()

    def _on_largest(self) -> Note:
        """More components are not advised while a pattern in the residuals may explain them."""
        text = f"K = {self.spec.counted(self._k)} is the largest candidate fitted"
        if explains_components(self.estimates.advice):
            doubt = "components may only stand in for the pattern in the residuals"
            return Note(f"{text}, but {doubt}.", brief=f"K is the largest tried, but {doubt}")
        text += ", and more components may fit better. Add larger values to n_components."
        if self.spec.labels is not None and not self.spec.effects:
            text += " If groups differ mainly in their level, try random_intercept=True."
        return Note(text)

    def _on_likelihood(self) -> Iterator[Note]:
        error = self._candidate.llf_mcse
        if error > 0 and self.spec.effects:
            yield on_quadrature(self.spec, error)
        elif error > 0 and self.spec.weights_vary:
            yield Note(
                "The mixing weights are integrated out numerically. The error of the "
                f"log-likelihood is {size_of(error)}.",
                brief=on_small_error(self.spec, error),
            )
        elif error > 0:
            yield Note(
                "The log-likelihood is simulated. Its Monte Carlo standard error is "
                f"{size_of(error)}.",
                brief=on_small_error(self.spec, error, "Monte Carlo "),
            )

    def _on_errors(self) -> Iterator[Note]:
        caveat = " They take the number of components as known." if self._is_mixture else ""
        brief = ", and take K as known" if self._is_mixture else ""
        if (noise := self.covariance.noise) >= _VISIBLE_NOISE:
            brief += f" (simulated, to about {noise:.0%})"
            caveat += f" They are simulated, and may be off by about {noise:.0%}."
        errors = self.estimates.options.errors
        is_plain = self.spec.distribution.base is self.spec.family and not self._candidate.llf_mcse
        is_linear = is_plain and self.spec.family.name in ("gaussian", "lognormal", "boxcox")
        information = (
            "Fisher" if is_linear and not (self._is_mixture or self.spec.relations) else "observed"
        )
        return on_errors(
            self.spec,
            errors,
            self.covariance,
            information=information,
            caveat=caveat,
            brief_caveat=brief,
        )
