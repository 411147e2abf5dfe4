"""A model's likelihood and its score on given rows, in double precision. Nothing here maximises.

`problem` joins the three parts of a model: `components`, `mixing` and `random_effects`. Its
parameters come in `blocks`, which a `layout` packs into one vector.
"""
