"""All that runs in single precision. A problem goes in, and ranked starts come out.

`rounds` decides what to search and for how long, by the `evidence` so far. One search is an
`evolution` of fits, whose `moves` make new starts; `annealing` and `partitions` give further ones.
The starts are in the search's own `coordinates`, and its tuning numbers are in `settings`.

`chains` gives starts their MCEM, sixteen at a time in `lanes`. `mcem` fills the records of the
`workspace` and prepares the `loop`. That calls the family's `densities` or `range_densities`, as
`forms` chooses, and the mixing's `sweeps` and `ranking`. Its M-step's `systems` are made cheap for
a factor by `levels`. `with_effects` has the loops for a random intercept and for random slopes.
"""

from lmmformula.estimation.search.rounds import Ranking, Search

__all__ = ["Ranking", "Search"]
