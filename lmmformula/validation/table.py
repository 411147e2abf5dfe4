"""The public `cross_validate`: every model's held-out scores, on the rows that all can predict."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_alpha, check_choice, check_count, some, warn
from lmmformula._random import as_seed, stream
from lmmformula._runner import Runner
from lmmformula._typing import Column, Progress, Seed
from lmmformula.exceptions import ConvergenceWarning, DataWarning
from lmmformula.inference.mean_scores import ScoredRows
from lmmformula.models.base import Model
from lmmformula.results.compare import specification_of
from lmmformula.validation.folds import Folds, deal_groups, deal_rows, indispensable_rows
from lmmformula.validation.sample import Sample
from lmmformula.validation.scoring import SCORES, Outcome, score_fold

# Of the observations. A model that cannot predict more of them fails, since without them the
# others would be judged on too different a sample.
_MOST_UNSCORED = 0.2


def cross_validate(
    models: Mapping[str, Model[Any]],
    folds: int | Column = 5,
    holdout: Literal["rows", "groups"] = "rows",
    rng: Seed = 0,
    *,
    groups: Column | None = None,
    alpha: float = 0.05,
    fit_kwds: Mapping[str, Mapping[str, Any]] | None = None,
    n_jobs: int | None = -1,
    progress: Progress = "auto",
) -> pd.DataFrame:
    """Rank models by how well they predict rows that they were not fitted to.

    Each fold learns every transform, any Box-Cox power and the choice of K from the other folds'
    rows. All the models are scored on the same rows, with their weights.

    Parameters
    ----------
    models : mapping
        Names to unfitted models of any class, with the same response, rows, censoring and weights.
    folds : int, str or array_like
        The number of folds. Or each row's fold, as labels or a column's name, which then decide
        alone what is held out.
    holdout : {"rows", "groups"}
        ``"rows"`` spreads each group over the folds, to judge predictions for known groups.
        ``"groups"`` leaves whole groups out, to judge predictions for new ones.
    rng : int, numpy.random.Generator or None
        The seed of the folds and the fits.
    groups : str or array_like, optional
        The groups to spread or leave out, within which ``difference_se`` lets rows be dependent. By
        default, those of the model that has the fewest.
    alpha : float
        ``coverage`` is that of the central prediction intervals of the level 1 - `alpha`.
    fit_kwds : mapping, optional
        Options of ``fit`` by the models' names, such as ``{"latent": {"criterion": "aic"}}``.
    n_jobs, progress
        As in `LatentMixture.fit`.

    Returns
    -------
    pandas.DataFrame
        A row for each model, best first. ``log_score``, ``crps`` and ``coverage`` are means over
        the ``nobs`` observations that were scored. ``difference`` is ``log_score`` less the best,
        and ``difference_se`` its paired standard error. ``converged`` is whether every fold's fit
        did. A model that failed in any fold has no scores, and the reason in ``error``.

    Examples
    --------
    >>> from lmmformula import GlobalMixture, RandomIntercept, cross_validate, datasets
    >>> data, formula = datasets.load_sacramento(), "np.log(price) ~ np.log(sqft)"
    >>> models = {
    ...     "pooled": GlobalMixture.from_formula(formula, data, n_components=1),
    ...     "by zip": RandomIntercept.from_formula(formula, data, groups="zip"),
    ... }
    >>> cross_validate(models, folds=3).index.tolist()
    ['by zip', 'pooled']
    """
    _check_models(models, fit_kwds or {})
    check_choice("holdout", holdout, ("rows", "groups"))
    check_alpha(alpha)
    seed = as_seed(rng)
    sample = Sample.of({name: specification_of(model) for name, model in models.items()})
    groupings = sample.groupings() if groups is None else [sample.encoded(groups, "groups")]
    with Runner(n_jobs, progress, "Validating") as runner:
        tally = _Tally(sample=sample, folds=_dealt(sample, folds, holdout, groupings, seed))
        tally.keep_indispensable_rows(groupings[0] if holdout == "groups" else None)
        numbers = np.unique(tally.folds.folds)
        pairs = [(name, fold) for name in models if name not in tally.errors for fold in numbers]
        options = {name: {"rng": seed, **(fit_kwds or {}).get(name, {})} for name in models}
        tasks = [(models[n], tally.held(n, fold), options[n], alpha) for n, fold in pairs]
        outcomes = dict(zip(pairs, runner.map(score_fold, tasks), strict=True))
    for name in dict.fromkeys(name for name, _ in pairs):
        tally.enter(name, {fold: outcomes[name, fold] for fold in numbers})
    tally.warn()
    return tally.table(groupings[0] if groupings else None)


def _check_models(models: Any, fit_kwds: Mapping[str, object]) -> None:
    """Refuse anything but a mapping of names to models, and options for any other name."""
    is_mapping = isinstance(models, Mapping) and len(models) > 0
    if not (is_mapping and all(isinstance(each, Model) for each in models.values())):
        raise TypeError(
            "models must be a dict of names to models that are not yet fitted, as in "
            "{'a': LatentMixture.from_formula(...)}. For fitted results pass results.model, which "
            "keeps their K, or use compare with newdata."
        )
    for name, options in fit_kwds.items():
        if name not in models or not isinstance(options, Mapping):
            raise ValueError(
                f"fit_kwds must map a model's name to the options of its fit, and {name!r} is not "
                f"such a pair. Write, say, {{{next(iter(models))!r}: {{'n_starts': 2}}}}."
            )


def _dealt(sample: Sample, folds: Any, holdout: str, groupings: list[Array], seed: int) -> Folds:
    """Return the folds that the user's `folds` and `holdout` ask for, once those are checked.

    `groupings` has each grouping's codes for the rows, the one with the fewest groups first.
    """
    counts = sample.counts
    if holdout == "groups":
        _check_groupings(groupings)
    if isinstance(folds, str) or np.ndim(folds):
        given = sample.encoded(folds, "folds")
        if given.max() == 0:
            raise ValueError("folds puts every row in one fold. Give it at least two labels.")
        if holdout == "groups" and not _is_nested(groupings[0], given):
            raise ValueError("folds splits some groups, so it needs holdout='rows'.")
        return Folds.of_rows(given, counts)
    n_folds = check_count("folds", folds, 2)
    n_units = groupings[0].max() + 1 if holdout == "groups" else counts.sum()
    if n_folds > n_units:
        raise ValueError(f"folds={n_folds} is more than the {n_units} {holdout}. Ask for fewer.")
    rng = stream(seed, "folds")
    if holdout == "groups":
        return deal_groups(counts, groupings[0], n_folds, rng)
    return deal_rows(counts, groupings, n_folds, rng)


def _is_nested(inner: Array, outer: Array) -> bool:
    """Return whether rows with the same code in `inner` always have the same in `outer`."""
    return len(np.unique(np.column_stack([inner, outer]), axis=0)) == inner.max() + 1


def _check_groupings(groupings: list[Array]) -> None:
    """Refuse to leave groups out unless those of the first grouping hold those of all the rest."""
    if not groupings:
        raise ValueError(
            "holdout='groups' needs groups, and no model has any. Name their column with groups=."
        )
    if not all(_is_nested(codes, groupings[0]) for codes in groupings[1:]):
        raise ValueError(
            "holdout='groups': the models have different groups, which are not nested. Name those "
            "to leave out with groups=."
        )


@dataclass(kw_only=True)
class _Tally:
    """The folds, and what is known so far of each model. Scores are by the entries of `folds`."""

    sample: Sample
    folds: Folds
    scores: dict[str, Array] = field(default_factory=dict)  # entries x SCORES; NaN if unscored
    converged: dict[str, bool] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)  # of the models that failed
    unscored: dict[str, tuple[Array, str]] = field(default_factory=dict)  # rows, and the reason

    def held(self, name: str, fold: int) -> Array:
        """Return how many observations the fold holds out of each row of this model's design."""
        positions = self.sample.positions[name]
        return self.folds.held(fold, len(positions))[np.argsort(positions)]

    def _excuse(self, name: str, rows: Array, reason: str) -> bool:
        """Record that a model cannot predict these rows, and return whether they are few enough.

        If they are not, the model has failed.
        """
        if not len(rows):
            return True
        if name in self.unscored:
            rows = np.union1d(rows, self.unscored[name][0])
            reason = f"{self.unscored.pop(name)[1]} For others: {reason}"
        counts = self.sample.counts
        share = counts[rows].sum() / counts.sum()
        if share > _MOST_UNSCORED:
            self.errors[name] = f"It cannot predict {share:.0%} of the held-out rows. {reason}"
            return False
        self.unscored[name] = rows, reason
        return True

    def keep_indispensable_rows(self, codes: Array | None) -> None:
        """Take out of the folds, and so into every fit, the rows that some model cannot do without.

        If `codes` gives groups that are held out whole, a row takes its group with it.
        """
        counts = self.sample.counts
        whole = self.folds.take(self.folds.counts == counts[self.folds.rows])
        fold_of = np.full(len(counts), -1)
        fold_of[whole.rows] = whole.folds
        is_kept = np.zeros(len(counts), bool)
        reason = "They have a level, or a combination of terms, that no other fold has."
        for name, spec in self.sample.specs.items():
            positions = self.sample.positions[name]
            is_needed = indispensable_rows(spec, fold_of[np.argsort(positions)])[positions]
            if codes is not None:
                is_needed = np.isin(codes, codes[is_needed])
            if self._excuse(name, np.flatnonzero(is_needed), reason):
                is_kept |= is_needed
        self.folds = self.folds.take(~is_kept[self.folds.rows])

    def enter(self, name: str, outcomes: Mapping[int, Outcome]) -> None:
        """Record a model's scores from its outcome in each fold, or else its failure."""
        if errors := [outcome.error for outcome in outcomes.values() if outcome.error]:
            self.errors[name] = f"It failed in {len(errors)} of {len(outcomes)} folds. {errors[0]}"
            return
        positions = self.sample.positions[name]
        scores = np.empty((len(self.folds.rows), len(SCORES)))
        for fold, outcome in outcomes.items():
            by_row = np.full((len(positions), len(SCORES)), np.nan)
            by_row[outcome.rows] = outcome.scores
            entries = self.folds.folds == fold
            scores[entries] = by_row[positions[self.folds.rows[entries]]]
        refused = np.unique(self.folds.rows[np.isnan(scores[:, 0])])
        reason = next((outcome.refusal for outcome in outcomes.values() if outcome.refusal), "")
        if self._excuse(name, refused, reason):
            self.scores[name] = scores
            self.converged[name] = all(outcome.converged for outcome in outcomes.values())

    def warn(self) -> None:
        """Warn of failed models, of rows left unscored, and of factors that read other rows."""
        for name, error in self.errors.items():
            warn(f"{name!r} has no scores. {error}", ConvergenceWarning)
        for name, (rows, reason) in self.unscored.items():
            warn(
                f"{name!r} cannot predict {len(rows)} rows (index "
                f"{some(self.sample.index[rows[:5]])}) from the other folds, so no model is scored "
                f"on them. {reason}",
                DataWarning,
            )
        for name in self.scores:
            factors = self.sample.specs[name].recipe.factors.values()
            if pooled := [factor.name for factor in factors if factor.pooled]:
                warn(
                    f"In {name!r}, {some(pooled)} depends on the other rows in a way that a fit "
                    "cannot keep, so held-out rows get its value among all the rows. If it uses "
                    "the response, the scores flatter the model. If not, make the column "
                    "beforehand.",
                    DataWarning,
                )

    def table(self, clusters: Array | None) -> pd.DataFrame:
        """Return the table of `cross_validate`. `clusters` has the rows' codes, for the errors."""
        names = list(self.sample.specs)
        is_scored = np.full(len(self.folds.rows), bool(self.scores))
        for own in self.scores.values():
            is_scored &= ~np.isnan(own[:, 0])
        entries = self.folds.take(is_scored)
        none = np.full((len(is_scored), len(SCORES)), np.nan)
        scores = np.stack([self.scores.get(name, none) for name in names], axis=-1)[is_scored]
        survey = self.sample.survey_weights
        scored = ScoredRows(
            weights=entries.counts if survey is None else survey[entries.rows],
            are_frequencies=survey is None,
            clusters=None if clusters is None else clusters[entries.rows],
        )
        columns: dict[str, Any] = {s: scored.mean(scores[:, at]) for at, s in enumerate(SCORES)}
        columns["difference"], columns["difference_se"] = scored.differences(scores[:, 0])
        columns["nobs"] = [entries.counts.sum() if name in self.scores else 0 for name in names]
        columns["converged"] = [self.converged.get(name, False) for name in names]
        columns["error"] = [self.errors.get(name, "") for name in names]
        table = pd.DataFrame(columns, names).rename_axis("model")
        return table.sort_values("log_score", ascending=False, kind="stable")
