"""All that runs in single precision. A problem goes in, and ranked starts come out.

`rounds` decides what to search and for how long, by the `evidence` so far. One search is a
`population` of fits, whose `moves` make new starts. `chains` gives those their MCEM, sixteen at a
time in `lanes`: `mcem` prepares the `loop`, which calls the `densities`, `sweeps` and `ranking`.
Its M-step's `systems` are made cheap for a factor by `levels`. `annealing` and `partitions` give
further starts.
"""

from lmmformula.estimation.search.rounds import Ranking, Search

__all__ = ["Ranking", "Search"]
