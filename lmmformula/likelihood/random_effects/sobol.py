"""Sobol's quasi-random points. Nothing else in the package builds SciPy's generator of them."""

import numpy as np
from scipy.stats import qmc

from lmmformula._arrays import Array

_BITS = 30

# SciPy fills its table of direction numbers when a process builds its first generator. Before
# version 1.15, threads that do so together get constant points. So the first is built on import.
qmc.Sobol(1, scramble=False, bits=_BITS)


def shifted_points(copies: int, count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return scrambled Sobol points in the open unit cube: `copies` x `count` x `dimension`.

    Every copy is the same point set under its own random digital shift. `count` is a power of 2.
    """
    points = qmc.Sobol(dimension, bits=_BITS, seed=rng).random_base2(int(np.log2(count)))
    bits = (points * 2**_BITS).astype(int) ^ rng.integers(2**_BITS, size=(copies, 1, dimension))
    return (bits + 0.5) / 2**_BITS
