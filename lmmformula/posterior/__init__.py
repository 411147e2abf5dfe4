"""Log densities and log alpha in; likelihood and posterior moments out.

These are the kernels behind `mixing.Dirichlet`. Their arrays have the same names throughout:

    logh, h     components x rows, each cluster's rows adjacent; h is over the row's largest
    alpha       components x patterns, a pattern being one distinct row of cluster covariates
    bounds      each cluster's first row, then the number of rows
    pattern     each cluster's column of alpha
    which       the clusters to work on
    loglike, resp, score    the output, as in `Posterior`
"""
