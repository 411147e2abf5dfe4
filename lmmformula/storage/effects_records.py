"""The posterior of the random effects, to and from the records of the newest format."""

import numpy as np

from lmmformula._arrays import Array
from lmmformula.likelihood.random_effects.posteriors import Atoms, EffectsPosterior, OnLattice
from lmmformula.storage.design_records import Record, fields_of


def write_effects(posterior: EffectsPosterior) -> Record:
    return {"variance": None, "spacing": None} | fields_of(posterior)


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


def write_lone_effects(posterior: EffectsPosterior) -> Record:
    """The keys of a `RandomIntercept`. Only format 1 needs the first two."""
    return {
        "effects": np.empty(0),
        "variances": np.empty(0),
        "intercepts": write_effects(posterior),
    }


def read_lone_effects(record: Record) -> EffectsPosterior:
    if record["intercepts"] is not None:
        return read_effects(record["intercepts"])
    scale = record["vector"][-1:]
    divisor = scale[0] or 1.0  # at 0 the effects and their variances are 0 too
    b, variance = record["effects"][None] / divisor, record["variances"][None] / divisor**2
    return _one_normal_each(scale, b, variance, np.ones(b.shape))
