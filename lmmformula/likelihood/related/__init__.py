"""Related groups: a part of the random intercept that groups share, by outer levels or a field.

Group i's intercept is its own part plus f_i, where f is jointly normal across the groups.
Expectation propagation replaces each group's likelihood of f_i by a normal site. The other groups'
sites then leave group i a normal prior, its cavity, under which it is an unrelated group.

`normal` is the algebra of f given the sites. It rests on the factorisations in `cholesky`, and on
the field's correlation in `field`. `conditional` hands the cavities to the integrals of unrelated
groups, `propagation` iterates between the two, and `estep` does so for a climb. `problem` is the
likelihood that results, `metric` guesses its information, and `fitted` is what a fit keeps.
"""
