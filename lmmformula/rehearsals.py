"""Compile kernels before they are needed, by making small fits of simulated data.

A rehearsal calls the kernels just as a user's fit does, so no list of their signatures is kept.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from lmmformula._arrays import Array
from lmmformula._cache import is_keeping_kernels
from lmmformula._messages import check_choice, muted, warn
from lmmformula._runner import Runner
from lmmformula._second_process import join
from lmmformula._typing import FamilyName, Progress
from lmmformula.exceptions import EstimationError, LmmWarning
from lmmformula.families.lookup import BY_NAME
from lmmformula.models.ahead import Effects, Rehearsal, rehearsing
from lmmformula.models.global_mixture import GlobalMixture
from lmmformula.models.latent_mixture import LatentMixture
from lmmformula.models.random_intercept import RandomIntercept

_FORMULAS = {"none": "y ~ x", "intercept": "y ~ x + (1 | g)", "slopes": "y ~ x + (1 + x | g)"}
_ITERATIONS = 3  # of the finish, which calls the same kernels in every one
# The Dirichlet's E-step depends on a group's size and on K. Between them these reach every kind.
# Its kernels serve every model, so that the other rehearsals can be small.
_EVERY_E_STEP = Rehearsal("gaussian", "none", [2, 4, 8], [2, 3, 5, 8, 12, 20, 40, 60, 100, 150])
_SMALL_GROUPS = [3, 4, 5, 6, 7, 8, 12, 20]


def _response(family: str, latent: Array, rng: np.random.Generator) -> Array:
    """Return a response that rises with `latent`, and lies in this family's support."""
    if family in ("gaussian", "t"):
        return latent
    if family in ("poisson", "negbin", "negbin1"):
        return rng.poisson(np.exp(latent / 2))
    if family == "binomial":
        return (rng.random(len(latent)) < expit(latent - latent.mean())).astype(int)
    if family in ("ologit", "oprobit"):
        return np.digitize(latent, np.quantile(latent, [0.2, 0.4, 0.6, 0.8]))
    if family == "beta":
        return expit((latent - latent.mean()) / latent.std())
    return np.exp(latent / 2)


def _simulate(rehearsal: Rehearsal, k: int) -> pd.DataFrame:
    """Return rows of y, x, their group g and their `label`, from a latent mixture of k lines."""
    rng = np.random.default_rng(0)
    n_groups = len(rehearsal.sizes)
    group = np.repeat(np.arange(n_groups), rehearsal.sizes)
    weights = rng.dirichlet(np.ones(k), n_groups)
    label = rng.multinomial(1, weights[group]).argmax(axis=1)
    x = rng.normal(size=len(group))
    latent = 1.5 * label + x / 2 + rng.normal(scale=0.5, size=len(group))
    if rehearsal.effects != "none":
        intercept, slope = rng.normal(scale=0.3, size=(2, n_groups))
        latent += intercept[group] + slope[group] * x
    y = _response(rehearsal.family, latent, rng)
    return pd.DataFrame({"y": y, "x": x, "g": group, "label": label})


def _rehearse(rehearsal: Rehearsal, k: int, searches: bool) -> None:
    """Fit a latent mixture of k components, and predict from it.

    Unless it `searches`, the fit starts from the true labels, and so needs none of the search's
    kernels.
    """
    data = _simulate(rehearsal, k)
    model = LatentMixture.from_formula(
        _FORMULAS[rehearsal.effects],
        data,
        groups="g",
        family=BY_NAME[rehearsal.family](),
        n_components=k,
    )
    # A fit that collapses has compiled its kernels all the same.
    with suppress(EstimationError):
        results = model.fit(
            start_labels=None if searches else data["label"],
            n_starts=1 if searches else None,
            maxiter=_ITERATIONS,
            n_jobs=1,
            progress=False,
        )
        results.group_estimates("mean", at={"x": 0.0}, draws=40, n_jobs=1, progress=False)
        results.predict(data.head())


def _rehearse_simpler(rehearsal: Rehearsal) -> None:
    """Fit the models that a latent mixture is compared with."""
    data = _simulate(rehearsal, 2)
    family = BY_NAME[rehearsal.family]()
    formula = _FORMULAS[rehearsal.effects]
    if rehearsal.effects == "intercept":
        RandomIntercept.from_formula("y ~ x", data, groups="g", family=family).fit()
    for groups in ("g", None) if rehearsal.effects == "none" else ("g",):
        model = GlobalMixture.from_formula(
            formula, data, groups=groups, family=family, n_components=[1, 2]
        )
        with suppress(EstimationError):
            model.fit(n_starts=1, maxiter=_ITERATIONS, n_jobs=1, progress=False)


def _rehearse_in_full(rehearsal: Rehearsal) -> None:
    """Compile what every model needs with this family and these random effects."""
    for k in rehearsal.n_components:
        _rehearse(rehearsal, k, searches=True)
    _rehearse_simpler(rehearsal)


def _plan(families: list[str], random_effects: bool) -> list[Rehearsal]:
    """Return the rehearsals that between them reach the kernels of these families."""
    if not families:
        return []
    kinds: list[Effects] = ["none", "intercept"] if random_effects else ["none"]
    plan = [_EVERY_E_STEP]
    for family in dict.fromkeys(families):
        plan += [Rehearsal(family, effects, [2], _SMALL_GROUPS) for effects in kinds]
    if random_effects:  # slopes are slow to fit in other families, which add no kernels to these
        plan.append(Rehearsal("gaussian", "slopes", [2], _SMALL_GROUPS))
    return plan


def main(job: str, folder: Path) -> None:
    """In the second process, compile what follows the search, for each rehearsal in the JSON."""
    join(folder)
    with muted():
        for fields in json.loads(job):
            rehearsal = Rehearsal(*fields)
            for k in rehearsal.n_components:
                with suppress(Exception):  # the next may still be of use
                    _rehearse(rehearsal, k, searches=False)


def precompile(
    families: FamilyName | Iterable[FamilyName] = ("gaussian", "lognormal", "poisson", "binomial"),
    *,
    random_effects: bool = True,
    progress: Progress = "auto",
) -> None:
    """Compile the numerical code now, so that the first fit does not have to.

    It fits small simulated data sets, which leaves the machine code in the cache for every later
    process. It covers `LatentMixture`, `GlobalMixture` and `RandomIntercept` with their default
    method, their predictions and `group_estimates`. Anything else, such as a censored response,
    weights or another link, compiles a small further part when it is first used.

    Parameters
    ----------
    families : str or iterable of str
        The families to compile for, by the names that ``family=`` takes. Each adds only a second
        or two, since they share most of the code.
    random_effects : bool
        Whether to cover random intercepts and slopes, which about double the time.
    progress : "auto" or bool
        ``"auto"`` shows a bar in a terminal or notebook after about a second.

    Warns
    -----
    LmmWarning
        If the code could not be saved, so that later processes must compile it again.

    Notes
    -----
    The code is made for this kind of processor, and another kind compiles its own. So build an
    image on the kind of machine that will run it. The cache lies in the folder that the
    environment variable ``NUMBA_CACHE_DIR`` names, or else beside the package, and may later be
    read-only. If neither is writable, it goes to the cache folder of the user who calls this.

    Examples
    --------
    >>> import lmmformula
    >>> lmmformula.precompile("gaussian", random_effects=False)
    """
    is_several = isinstance(families, Iterable) and not isinstance(families, str)
    names: list[Any] = list(families) if is_several else [families]
    for name in names:
        check_choice("families", name, BY_NAME)
    if not isinstance(random_effects, bool | np.bool_):
        raise TypeError(f"random_effects must be True or False, not {random_effects!r}.")
    rehearsals = _plan(names, bool(random_effects))
    with Runner(1, progress, "Compiling") as runner, rehearsing(rehearsals, n_jobs=-1), muted():
        runner.map(_rehearse_in_full, zip(rehearsals))
    if not is_keeping_kernels():
        warn(
            "The compiled code could not be saved, so the next process will compile it again. Set "
            "the environment variable NUMBA_CACHE_DIR to a writable folder with free space. If "
            "it already is one, this version of numba is newer than lmmformula can cache for.",
            LmmWarning,
        )
