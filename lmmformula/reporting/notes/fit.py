"""The notes that the models share, and those on a `LocalMixture`."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from lmmformula._arrays import Array
from lmmformula._messages import some
from lmmformula.design import censoring, weights
from lmmformula.design.censoring import EVENT
from lmmformula.exceptions import BoundaryWarning, ConvergenceWarning, DataWarning
from lmmformula.likelihood.names import Parameter, distinct_names
from lmmformula.records.covariance import Covariance
from lmmformula.records.error_clusters import Errors, outermost_groups
from lmmformula.records.estimates import (
    LocalEstimates,
)
from lmmformula.records.specification import Specification
from lmmformula.records.strata import Strata

_FEW_CLUSTERS = 30  # the usual rule of thumb for clustered errors
_LARGE_ERROR = 1.0  # in the log-likelihood: enough to sway a choice of K
SMALL_ERROR = 0.25  # in the log-likelihood: half a point of BIC, which decides nothing
_MOST_NAMES = 8  # of parameters, in one note
_SIMPLER = {("t", "df"): "gaussian", ("negbin", "dispersion"): "poisson"}  # at a shape's limit

_SMALL_GROUP = 20  # rows; the pseudo-likelihood is consistent only as the groups grow


class Note(NamedTuple):
    text: str
    category: type[Warning] | None = None  # with one, the fit also warns
    # A note that asks nothing of the reader has a short form, for the summary's closing line.
    brief: str | None = None


def for_summary(notes: Sequence[Note], on_rows: Sequence[str]) -> list[str]:
    """The notes as a summary prints them: those with a short form become one line at the end.

    `on_rows` are the notes on how the rows were read.
    """
    texts = [note.text for note in notes if note.brief is None] + list(on_rows)
    if briefs := [note.brief for note in notes if note.brief]:
        line = "; ".join(briefs)
        texts.append(f"{line[0].upper()}{line[1:]}. See results.notes.")
    return texts


def error_clusters(spec: Specification, errors: Errors) -> list[tuple[str, int]]:
    """Their name and number in each way; none if errors are not clustered or rows stand alone."""
    if errors.ways or errors.cov_type == "nonrobust" or spec.labels is None:
        return [(way.name, way.count) for way in errors.ways]
    if (outermost := outermost_groups(spec)) is not None:
        return [(outermost.name, outermost.count)]
    return [(", ".join(map(str, spec.labels.names)), len(spec.labels))]


def error_facts(spec: Specification, errors: Errors) -> list[tuple[str, str]]:
    """The summary's lines on the standard errors."""
    facts: list[tuple[str, str]] = [("Covariance Type:", errors.cov_type)]
    for at, (name, count) in enumerate(error_clusters(spec, errors)):
        facts.append(("and by:" if at else "Clustered by:", f"{name} ({count} clusters)"))
    if (strata := errors.strata) is not None:
        facts.append(("Stratified by:", f"{strata.name} ({len(strata.sizes)} strata)"))
        facts.append(("Design df:", str(strata.df)))
    return facts


def _on_strata(
    spec: Specification, errors: Errors, strata: Strata, n_params: int
) -> Iterator[Note]:
    """The notes on strata with one sampling unit, and on a design with few degrees of freedom."""
    if n_single := int((strata.sizes == 1).sum()):
        yield Note(
            f"In {n_single} of the strata there is one sampling unit, which is compared with the "
            "mean of all units. That errs towards larger standard errors."
        )
    n_used = min((count for _, count in error_clusters(spec, errors)), default=spec.nobs)
    if min(strata.df + n_single, n_used) < max(_FEW_CLUSTERS, 2 * n_params):
        yield Note(
            f"With {strata.df} design degrees of freedom, {n_used} sampling units in the fit and "
            f"{n_params} parameters, the standard errors are imprecise, and normal intervals too "
            "short. Do not rely on borderline p-values; t_test(..., use_t=True) uses the t "
            "distribution with those degrees of freedom.",
            DataWarning,
        )


def _on_scaling(spec: Specification) -> str:
    """How weights that vary within groups were scaled, and that small groups leave some bias."""
    assert spec.sizes is not None
    total = "effective size" if spec.recipe.weight_scaling == "effective" else "number of rows"
    source = "the mean of its rows' weights"
    if weights.GROUP in spec.recipe.inputs:
        source = f"its {weights.name_of(spec.recipe, weights.GROUP)}"
    text = f"The rows' weights are scaled within each group to sum to its {total}"
    has_own = spec.relations is None or spec.relations.outermost is not None
    text += f", and a group's own weight is {source}." if has_own else "."
    if np.median(spec.sizes) < _SMALL_GROUP:
        text += (
            f" Most groups have fewer than {_SMALL_GROUP} rows, so the weights may remove only "
            "part of the bias of an informative sample."
        )
    return text


def on_errors(
    spec: Specification,
    errors: Errors,
    covariance: Covariance,
    *,
    information: str = "observed",
    caveat: str = "",
    brief_caveat: str = "",
) -> Iterator[Note]:
    """Where the standard errors come from. `caveat` follows that, or `brief_caveat`."""
    if spec.weights_vary:
        yield Note(_on_scaling(spec))
    if spec.weighting == weights.SAMPLING:
        yield Note(
            "With sampling weights, AIC and BIC are only a guide. They scale the weights to the "
            f"effective sample size, {spec.nobs / spec.design_effect:,.0f}."
        )
    if errors.cov_type == "nonrobust":
        source = f"come from the {information} information matrix, and are not robust"
    elif not (clusters := error_clusters(spec, errors)):
        source = "are robust (sandwich), and not clustered"
    else:
        names, counts = zip(*clusters, strict=True)
        count, n_params = min(counts), len(covariance.root)
        source = f"are robust (sandwich), and clustered by {' and by '.join(names)}"
        if errors.strata is None and count < max(_FEW_CLUSTERS, 2 * n_params):
            yield Note(
                f"With {count} clusters and {n_params} parameters, clustered standard errors may "
                "be too small. Do not rely on borderline p-values.",
                DataWarning,
            )
    if errors.strata is not None:
        source += f", within the strata of {errors.strata.name}"
        yield from _on_strata(spec, errors, errors.strata, len(covariance.root))
    if covariance.mended:
        yield Note(
            "The two-way covariance was not positive semi-definite, as happens where one way has "
            "few clusters or little correlation. Each combination of parameters with a negative "
            "variance was given the larger of its one-way variances. Compare the one-way errors.",
            DataWarning,
        )
    brief = "standard errors " + ("are not robust" if errors.cov_type == "nonrobust" else source)
    yield Note(f"Standard errors {source}.{caveat}", brief=brief + brief_caveat)


def size_of(error: float) -> str:
    return f"about {error:.3f}" if round(error, 3) else "below 0.001"


def on_quadrature(spec: Specification, error: float) -> Note:
    text = (
        f"The log-likelihood integrates over the {spec.effects.noun} numerically. Its error is "
        f"{size_of(error)}."
    )
    if spec.effective(error) > _LARGE_ERROR:
        return Note(f"{text} Do not rely on small differences in AIC or BIC.", ConvergenceWarning)
    return Note(text, brief=on_small_error(spec, error))


def on_small_error(spec: Specification, error: float, kind: str = "") -> str | None:
    """The short form of a note on the log-likelihood's numerical error; None if that matters."""
    is_small = spec.effective(error) < SMALL_ERROR
    return f"the log-likelihood's {kind}error is {size_of(error)}" if is_small else None


def _on_zero(spreads: Sequence[Parameter]) -> Note:
    """The note on these `spreads` of random intercepts, which are estimated at 0."""
    return Note(
        f"Estimated at 0, and so without a standard error: {_listed(spreads)}. The data show no "
        "need for that random intercept. The other standard errors remain valid.",
        BoundaryWarning,
    )


def on_parameters(
    spec: Specification,
    parameters: Sequence[Parameter],
    vector: Array,
    errors: Array,
    *,
    cure: str,
) -> Iterator[Note]:
    """On those without a standard error, or with a value that changes the model's meaning."""
    values = dict(zip(parameters, vector, strict=True))
    layout = spec.layout(spec.candidates[0])
    zero = [parameters[at] for at in layout.on_boundary(vector)]
    flat = [p for p in compress(parameters, np.isnan(errors)) if p not in zero]
    if spec.effects.has_factor and spec.relations:  # its spreads are no part of the factor
        shared = [p for p in zero if p.role == "group"]
        zero = [p for p in zero if p not in shared]
        yield from [_on_zero(shared)] if shared else []
    if spec.effects.has_factor and (zero or spec.effects.is_singular(layout.unpack(vector).group)):
        which = f" On that boundary, and so without standard errors: {_listed(zero)}." * bool(zero)
        cure_effects = "a term of re_formula" + ", or use re_cov='diagonal'" * (
            spec.effects.covariance == "full"
        )
        yield Note(
            "The covariance of the random effects is singular: a variance is 0, or some effects "
            f"move together exactly.{which} The other standard errors remain valid. For a simpler "
            f"model, drop {cure_effects}.",
            BoundaryWarning,
        )
    elif zero:
        yield _on_zero(zero)
    if flat:
        causes = ["perfect prediction (separation)"] if spec.family.discrete else []
        if any(p.component and p.component > 1 for p in parameters):
            causes += ["too many components", "a category with no rows in some component"]
        causes.append("a parameter at the end of its range")
        yield Note(
            f"Not identified, and so without standard errors: {_listed(flat)}. Look for "
            f"{', or '.join(causes)}. {cure}",
            BoundaryWarning,
        )
    families = {family.name for family in spec.families}
    flat_shapes = {p.label for p in flat if p.role == "shape"}
    for (family, shape), simpler in _SIMPLER.items():
        if family in families and shape in flat_shapes:
            yield Note(f"Where {shape} has no standard error, family={simpler!r} may fit as well.")
    dfs = [values[p] for p in parameters if p.role == "shape" and p.label == "df"]
    if "t" in families and any(df <= 1 for df in dfs):
        yield Note(
            "A t distribution has df <= 1 and so no mean; predict uses its centre instead, or "
            "gives infinity if it is bounded on one side. Use predict_quantile.",
            BoundaryWarning,
        )


def _listed(parameters: Sequence[Parameter]) -> str:
    return some([parameter.name for parameter in parameters], _MOST_NAMES)


def on_data(spec: Specification) -> list[str]:
    """How the rows were read."""
    recipe = spec.recipe
    notes = [f"A success is {recipe.success}."] if spec.distribution.takes_trials else []
    if given := censoring.given(recipe, *censoring.TRUNCATION):
        notes.append(f"The response is truncated ({', '.join(given)}); so are its predictions.")
    if given := censoring.given(recipe, *censoring.CENSORING, EVENT):
        notes.append(f"The response is censored ({', '.join(given)}).")
    if recipe.interval:
        notes.append("The response lies between {!r} and {!r}.".format(*recipe.response))
    if given or recipe.interval:
        notes[-1] += " Coefficients and default predictions are of the underlying variable."
    if censoring.has(recipe, EVENT):
        notes.append(
            f"No. Censored counts the rows where {censoring.name_of(recipe, EVENT)} is 0: spells "
            "that had not ended. It must be 1 where a spell ended."
        )
    if dropped := spec.n_dropped:
        why = "a missing value or a weight of 0" if spec.weighting else "a missing value"
        notes.append(f"{dropped} of {dropped + spec.n_rows} rows were dropped because of {why}.")
    return notes


def on_names(names: Sequence[str]) -> list[Note]:
    """A sentence on each name that `distinct_names` changes."""
    return [
        Note(
            f"A regressor is called {name!r}, so the other parameter of that name is called "
            f"{free!r}."
        )
        for name, free in zip(names, distinct_names(names), strict=True)
        if free != name
    ]


def on_local(spec: Specification, estimates: LocalEstimates, names: Sequence[str]) -> list[Note]:
    own = estimates.own
    text = (
        "The fallback is one mixture fitted to all the rows. It predicts for new groups, and "
        "with marginal=True."
    )
    if without := sum(fit is None for fit in own):
        text += (
            f" It also stands in for the {without} of {len(own)} groups that could not be "
            "fitted alone (too few rows, too little variation, or separation); see by_group."
        )
    notes = [Note(text), *on_names(names)]
    if (mass := spec.recipe.inflate) is not None:
        notes.append(Note(f"Component 1 is a point mass at {mass:g}. K does not count it."))
    if failed := sum(not fit.converged for fit in estimates.used):
        text = f"The fit did not converge in {failed} groups; see by_group. Try fewer components."
        notes.append(Note(text, ConvergenceWarning))
    return notes
