"""Every note under a fit's summary, and so every warning that a fit gives.

`fit` and `mixture` read only the estimates, each time that notes are asked for. `advice` and
`piles` need the rows, so what they write is kept with the fit.
"""
