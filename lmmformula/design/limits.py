"""Sizes past which a request is refused before any memory is allocated for it."""

MAX_COMPONENTS = 50
MAX_COLUMNS = 500
MAX_LEVELS = 50  # of an ordered response
MAX_PARAMS = 2500
MAX_DESIGN_CELLS = 200_000_000
MAX_REPEATED_ROWS = 20_000_000
MAX_FREQUENCY = 10**12  # in all; beyond it a log-likelihood has no decimals left
MAX_PREDICTION_CELLS = 100_000_000
MAX_POSITIONS = 30_000  # distinct ones, of a spatial field
MAX_DRAWS = 1_000_000
MAX_REFITS = 100_000  # of a bootstrap
MAX_STARTS = 10_000

NO_FIXED_EFFECTS = (
    "fixed effects are not absorbed. For many units, the nearest model has a random intercept for "
    "them as its groups, and their means of the regressors as further terms."
)


def check_design(n_rows: int, widths: dict[str, int]) -> None:
    """`widths` gives the most columns that each term can make."""
    total = sum(widths.values())
    if total > MAX_COLUMNS or total * n_rows > MAX_DESIGN_CELLS:
        widest = max(widths, key=widths.__getitem__)
        raise ValueError(
            f"The design would have {n_rows:,} rows and about {total:,} columns, "
            f"{widths[widest]:,} of them from {widest!r}; the limits are {MAX_COLUMNS} columns "
            f"and {MAX_DESIGN_CELLS:,} cells. Use fewer terms, or merge levels. If that is an "
            f"identifier, leave it out: {NO_FIXED_EFFECTS}"
        )


def most_repeats(n_columns: int) -> int:
    return min(MAX_REPEATED_ROWS, MAX_DESIGN_CELLS // max(n_columns, 1))


def check_frequencies(total: float, n_columns: int, name: str, has_groups: bool) -> None:
    """Within groups, rows are repeated."""
    most = most_repeats(n_columns) if has_groups else MAX_FREQUENCY
    if total > most:
        raise ValueError(
            f"{name} adds up to {total:,.0f} rows, past the limit of {most:,}"
            f"{' for a model with groups' * has_groups}. If these are expansion weights of a "
            "survey, pass them as sampling_weights=."
        )


def check_prediction(n_rows: int, n_values: int) -> None:
    if n_rows * n_values > MAX_PREDICTION_CELLS:
        raise ValueError(
            f"{n_rows:,} rows by {n_values:,} values is past the limit of {MAX_PREDICTION_CELLS:,} "
            "cells. Ask for fewer values, or for the rows in parts. For each row's density at its "
            "own response, use log_score."
        )


def check_draws(n_groups: int, n_indicators: int, n_draws: int) -> None:
    if n_groups * n_indicators * n_draws > MAX_PREDICTION_CELLS:
        raise ValueError(
            f"draws={n_draws:,} of {n_indicators} indicators for {n_groups:,} groups is past the "
            f"limit of {MAX_PREDICTION_CELLS:,} values. Ask for fewer draws or indicators, or use "
            "group_estimates, which keeps only their summaries."
        )
