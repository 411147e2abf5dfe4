"""Tell the second process, which compiles ahead of a first fit, what kind of fit that is."""

import json
from contextlib import AbstractContextManager, nullcontext
from typing import Literal, NamedTuple

import joblib
import numpy as np

from lmmformula._second_process import on_call
from lmmformula.families.lookup import BY_NAME
from lmmformula.records.specification import Specification

Effects = Literal["none", "intercept", "slopes"]

# A rehearsal must be brief, and larger groups or more of them need no further kernels.
_MOST_GROUPS = 24
_MOST_ROWS = 150
_MOST_COMPONENTS = 8
# With random effects, a large one would take longer to fit than its kernels take to compile.
_MOST_ROWS_WITH_EFFECTS = 40
_MOST_COMPONENTS_WITH_EFFECTS = 3


class Rehearsal(NamedTuple):
    """A small fit of simulated data, described by what decides the kernels that it needs."""

    family: str
    effects: Effects
    n_components: list[int]
    sizes: list[int]  # of the groups


def _rehearsal_of(spec: Specification) -> Rehearsal:
    """Return a rehearsal of this model's kind, with groups of its sizes and none of its rows."""
    assert spec.sizes is not None
    ordered = np.sort(spec.sizes)
    places = np.linspace(0, len(ordered) - 1, _MOST_GROUPS).round().astype(int)
    effects: Effects = "none"
    if spec.effects:
        effects = "slopes" if len(spec.effects) > 1 else "intercept"
    mixtures = sorted(min(k, _MOST_COMPONENTS) for k in spec.candidates if k > 1) or [1]
    most_rows = _MOST_ROWS
    if spec.effects:
        mixtures = [min(mixtures[0], _MOST_COMPONENTS_WITH_EFFECTS)]
        most_rows = _MOST_ROWS_WITH_EFFECTS
    return Rehearsal(
        # A user's own family takes the general path, as the t does.
        family=spec.family.name if spec.family.name in BY_NAME else "t",
        effects=effects,
        n_components=sorted({mixtures[0], mixtures[-1]}),
        sizes=np.minimum(ordered[places], most_rows).tolist(),
    )


def _has_spare_core(n_jobs: int | None) -> bool:
    """Return whether the machine has a second core, and `n_jobs` allows the use of it."""
    cores = joblib.cpu_count()
    if n_jobs is None:
        n_jobs = joblib.parallel.get_active_backend()[1] or 1
    allowed = n_jobs if n_jobs > 0 else cores + 1 + n_jobs
    return min(cores, allowed) > 1


def rehearsing(rehearsals: list[Rehearsal], n_jobs: int | None) -> AbstractContextManager[None]:
    """Return a context in which a cold cache has a spare core, if any, make these rehearsals."""
    if not _has_spare_core(n_jobs):
        return nullcontext()
    return on_call("lmmformula.rehearsals", json.dumps(rehearsals))


def compiling_ahead(spec: Specification, n_jobs: int | None) -> AbstractContextManager[None]:
    """Return the context for a fit, in which a cold cache starts the second process.

    The fit compiles its search first. Meanwhile that process compiles what follows the search.
    """
    has_little_after_search = spec.kind != "LatentMixture" and not spec.effects
    if spec.sizes is None or has_little_after_search:
        return nullcontext()
    return rehearsing([_rehearsal_of(spec)], n_jobs)
