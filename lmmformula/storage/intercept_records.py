"""The posterior of the random intercepts, to and from the records of the newest format."""

import numpy as np

from lmmformula.likelihood.random_effects.posteriors import InterceptPosterior, Normal, OnLattice
from lmmformula.storage.design_records import Record


def write_intercepts(posterior: InterceptPosterior) -> Record:
    record = {"scale": posterior.scale, "b": posterior.b, "mass": posterior.mass}
    if isinstance(posterior, Normal):
        return record | {"variance": posterior.variance, "bounds": None, "spacing": None}
    return record | {"variance": None, "bounds": posterior.bounds, "spacing": posterior.spacing}


def read_intercepts(record: Record) -> InterceptPosterior:
    scale, b, mass = record["scale"], record["b"], record["mass"]
    if record["variance"] is not None:
        return Normal(scale=scale, b=b, mass=mass, variance=record["variance"])
    return OnLattice(
        scale=scale, b=b, mass=mass, bounds=record["bounds"], spacing=record["spacing"]
    )


def write_lone_intercepts(posterior: InterceptPosterior) -> Record:
    """The keys of a `RandomIntercept`, whose effects are on the scale of the linear predictor."""
    (scale,), variance = posterior.scale, posterior.variance.ravel()
    return {
        "effects": scale * posterior.mean,
        "variances": scale**2 * variance,
        "intercepts": write_intercepts(posterior),
    }


def read_lone_intercepts(record: Record) -> InterceptPosterior:
    if record["intercepts"] is not None:
        return read_intercepts(record["intercepts"])
    scale = record["vector"][-1:]
    divisor = scale[0] or 1.0  # at 0 the effects and their variances are 0 too
    b, variance = record["effects"][None] / divisor, record["variances"][None] / divisor**2
    return Normal(scale=scale, b=b, variance=variance, mass=np.ones(b.shape))
