"""The posterior of the random effects, to and from the records of the newest format."""

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.random_effects.posteriors import Atoms, EffectsPosterior, OnLattice
from lmmformula.likelihood.related.fitted import SharedFit
from lmmformula.storage.design_records import Record, fields_of


def write_effects(posterior: EffectsPosterior) -> Record:
    return {"variance": None, "spacing": None} | fields_of(posterior)


def write_shared(shared: SharedFit) -> Record:
    return {"precision": shared.precision, "linear": shared.linear, "settled": shared.settled}


def _one_normal_each(scale: Array, b: Array, variance: Array, mass: Array) -> Atoms:
    """As formats 1 and 2 have an intercept: components x groups."""
    bounds = np.arange(mass.shape[1] + 1)
    return Atoms(
        scale=scale, bounds=bounds, b=b[:, None], variance=variance[:, None, None], mass=mass
    )


def read_effects(record: Record) -> EffectsPosterior:
    given = {key: value for key, value in record.items() if value is not None}
    if "bounds" not in given:
        return _one_normal_each(**given)
    return OnLattice(**given) if "spacing" in given else Atoms(**given)
