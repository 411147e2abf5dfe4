"""The sample's own estimates for each group, to set beside the model's."""

from collections.abc import Callable, Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd

from lmmformula._arrays import Array
from lmmformula._messages import check_alpha, check_choice, check_count, some, warn
from lmmformula._numerics import numerics
from lmmformula._random import as_seed
from lmmformula._typing import Column, Indicators, Seed, SinglePsu, Thresholds
from lmmformula.design import groups, weights
from lmmformula.design.limits import MAX_DRAWS
from lmmformula.design.source import WholeSample
from lmmformula.exceptions import DataWarning
from lmmformula.prediction.groups import indicators as known
from lmmformula.prediction.groups.direct import DirectEstimator, direct_table
from lmmformula.prediction.groups.estimates import COLUMNS
from lmmformula.records import direct_design
from lmmformula.records.error_clusters import Errors
from lmmformula.records.sampling_units import Stratified
from lmmformula.records.specification import Specification
from lmmformula.results.group_tables import table_index


def _domains(sample: WholeSample, by: object) -> tuple[Array, pd.Index]:
    """Return each row's domain, or -1 if it lacks a value of `by`; and the domains' labels."""
    design = sample.design
    if by is None and design.codes is not None and design.labels is not None:
        return design.codes, design.labels
    if by is None or (isinstance(by, list | tuple) and not by):
        return np.zeros(len(sample.used), int), pd.Index(["all"], name="sample")
    variables = sample.read_several(by, "by")
    names = [variable.name for variable in variables]
    columns = [sample.in_fit(variable) for variable in variables]
    has_label = np.all([column.notna() for column in columns], axis=0)
    if not has_label.any():
        raise ValueError(f"by: no row of the fit has a value of {some(names)}.")
    if not has_label.all():
        warn(
            f"by: {(~has_label).sum()} rows have no value of {some(names)}, and are left out.",
            DataWarning,
        )
    domain = np.full(len(has_label), -1)
    domain[has_label], labels = groups.encode([column[has_label] for column in columns], names)
    return domain, labels


def _warn_of_gaps(
    labels: pd.Index, wanted: list[known.Indicator], table: Array, is_hidden: Array, n_units: Array
) -> None:
    """Say why numbers of `table`, which is indicators x domains x columns, are NaN."""

    def these(which: Array) -> str:
        """Return a phrase that counts the domains of this mask, and names the first few."""
        return f"{which.sum()} of the {len(labels)} domains ({some(labels[which][:5])})"

    if (is_alone := n_units < 2).any():
        warn(
            f"In {these(is_alone)} there is only one row or one sampling unit, so the errors and "
            "intervals are NaN. Report by larger domains or, if the sample was drawn in smaller "
            "units, name those with psu=; psu=False takes the rows.",
            DataWarning,
        )
    for indicator, values, hidden in zip(wanted, table, is_hidden, strict=True):
        if hidden.any():
            warn(
                f"{indicator.name!r} is NaN in {these(hidden)}, where it depends on the values of "
                "censored rows. Use shares and quantiles away from their ranges, or the model's "
                "group_estimates.",
                DataWarning,
            )
        if indicator.needs_sign and (is_absent := np.isnan(values[:, 0]) & ~hidden).any():
            warn(
                f"{indicator.name!r} is NaN in {these(is_absent)}, where the response is negative "
                "in some row. For a response in logs, pass transform=np.exp.",
                DataWarning,
            )


class DirectEstimates:
    """These need only the rows of the fit and their design, so every model has them."""

    _spec: Specification
    _errors: Errors = Errors()

    def direct_estimates(
        self,
        indicators: Indicators,
        *,
        threshold: Thresholds | None = None,
        by: Column | Sequence[str] | None = None,
        transform: Callable[[Array], Array] | None = None,
        alpha: float = 0.05,
        psu: Column | Literal[False] | None = None,
        strata: Column | None = None,
        single_psu: SinglePsu | None = None,
        draws: int = 500,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        """Each group's indicators from its own weighted rows alone, with design-based errors.

        The model plays no part, except that it supplies the rows, their weights and the groups.

        Parameters
        ----------
        indicators, threshold, transform, alpha
            As in `group_estimates`. Your own function gets a group's responses and their weights.
        by : str or list of str, optional
            Columns of the fitted table to report by, in place of the groups; or their values.
            ``[]`` is the whole sample, which is also the default for a model without groups.
        psu, strata : str or array_like, optional
            The first-stage sampling units and their strata, which may lie within the groups.
            Either one replaces the whole design of the fit's ``cov_kwds``. ``psu=False`` takes the
            rows as the units. Where no units are named, they are the rows if each domain lies
            within one group, and otherwise the model's groups.
        single_psu : {"error", "center"}, optional
            For a stratum of `strata` with one unit, as in ``cov_kwds``. The default is the fit's.
        draws, rng
            The number and the seed of the bootstrap's replicates, for your own functions.

        Returns
        -------
        pandas.DataFrame
            As from `group_estimates`: indexed by group and indicator, with ``estimate``, ``se``,
            ``lower``, ``upper`` and ``n``, the group's rows. Intervals use the t distribution with
            the group's own degrees of freedom; those of shares stay between 0 and 1. A group with
            one sampling unit has no error, and an indicator that depends on a censored value has
            no estimate: both are NaN, with a warning. An end of a quantile's interval is infinite
            where a group has too few rows to bound it.

        Examples
        --------
        >>> from lmmformula import RandomIntercept, datasets
        >>> sales = datasets.load_sacramento()
        >>> results = RandomIntercept.from_formula("price ~ sqft", sales, groups="zip").fit()
        >>> table = results.direct_estimates("below", threshold=200_000, by="type")
        >>> table["n"].tolist()
        [53, 13, 866]
        """
        check_alpha(alpha)
        draws = check_count("draws", draws, 2, MAX_DRAWS)
        spec = self._spec
        sample = spec.whole_sample("direct_estimates")
        design = sample.design
        domain, labels = _domains(sample, by)
        counts = weights.by_kind(spec.recipe, design.weights)[0]
        ones = np.ones(len(domain))
        with numerics():
            wanted, applied = known.read(indicators, threshold, transform, spec)
            lines = {
                own.column: own.checked(sample.in_fit(sample.read(own.column, "threshold")))
                for own in (each.lines for each in wanted)
                if own
            }
            estimator = DirectEstimator(
                weights=ones if design.weights is None else design.weights,
                frequencies=ones if counts is None else counts,
                # Rows without a label were sampled too, so they make a domain that is not shown.
                domain=np.where(domain < 0, len(labels), domain),
                design=self._direct_design(sample, domain, psu, strata, single_psu),
                lines=lines,
                alpha=alpha,
                draws=draws,
                seed=as_seed(rng),
            )
            values, is_hidden = direct_table(
                estimator, design.response, wanted, applied, spec.family.discrete
            )
        shown = slice(len(labels))
        values = values[:, shown]
        n_units = estimator.by_domain.n_units[shown]
        _warn_of_gaps(labels, wanted, values, is_hidden[:, shown], n_units)
        index = table_index(labels, [each.name for each in wanted])
        table = pd.DataFrame(values.swapaxes(0, 1).reshape(len(index), -1), index, COLUMNS)
        return table.assign(n=estimator.sizes[shown].astype(np.int64).repeat(len(wanted)))

    def _direct_design(
        self,
        sample: WholeSample,
        domain: Array,
        psu: object,
        strata: object,
        single_psu: SinglePsu | None,
    ) -> Stratified:
        """Return the design that these arguments of `direct_estimates` ask for."""
        errors = self._errors
        if single_psu is not None:
            check_choice("single_psu", single_psu, get_args(SinglePsu))
        by_groups = direct_design.groups_are_units(sample, domain)
        if psu is None and strata is None:
            return direct_design.of_fit(sample, errors, by_groups)
        single_psu = single_psu or (errors.strata.single_psu if errors.strata else "error")
        return direct_design.of_arguments(
            sample, errors, by_groups, psu=psu, strata=strata, single_psu=single_psu
        )
