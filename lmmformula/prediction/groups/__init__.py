"""Each group's own distribution, from joint draws of the parameters and of the groups.

`joint` holds draws of the parameters, and gives rows' distributions under them. `sampler` draws
each group's weights and random effects given those. A `population` lists the rows to describe,
which `blocks` cuts up and works through. The `indicators` are functions of weighted `points`, and
some are also known exactly for the `pooled` distribution of a group's rows. `evaluation` computes
them in each draw, and `estimates` joins all these, with the `cautions` that are due. `ranks` and
`benchmarking` work on the draws that result.
"""
