"""Checks of a fit: statistics of the data, against their values in data simulated from the fit.

`replicates` simulates a sample of the rows, and `residuals` puts the data and the simulations on
one scale. `terms` lists what the residuals are set against, `statistics` and `heaps` compute the
statistics, and `findings` compares them. `reporting/notes/findings.py` puts the result in words.

Nothing is refitted. That makes a check conservative, since the estimates suit the data better than
they suit the simulations. Taking the regressors out of every set of residuals wins most of it back.
"""
