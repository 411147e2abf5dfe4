# Time stepFlexmix on one prepared file and print "K,llf,BIC,seconds" for each K.
# Usage: Rscript flexmix.R FILE FAMILY. The file's first column, y, is the response.
suppressMessages(library(flexmix))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
response <- if (arguments[2] == "binomial") "cbind(y, 1 - y)" else "y"
formula <- as.formula(paste(response, "~", paste(names(data)[-1], collapse = " + ")))
set.seed(0)
seconds <- system.time(
  fits <- stepFlexmix(formula, data = data, k = 1:8, nrep = 3, verbose = FALSE,
                      model = FLXMRglm(family = arguments[2]))
)[["elapsed"]]
for (fit in fits@models) cat(sprintf("%d,%.4f,%.4f,%.3f\n", fit@k, fit@logLik, BIC(fit), seconds))
