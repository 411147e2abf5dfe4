"""Log densities and log alpha in; likelihood and posterior moments out.

Throughout, ``logh`` is components x rows with each cluster's rows adjacent, and ``log_alpha``
is components x patterns, a pattern being one distinct row of cluster covariates.
"""
