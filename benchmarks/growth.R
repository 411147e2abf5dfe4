# Time flexmix's mixture of mixed models on wages.csv, and print "llf,seconds".
# Usage: Rscript growth.R FILE K
suppressMessages({library(flexmix); library(lme4)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
set.seed(0)
seconds <- system.time(
  fit <- stepFlexmix(log_wage ~ exper + school | person, data = data, k = as.integer(arguments[2]),
                     nrep = 10, verbose = FALSE, model = FLXMRlmer(random = ~ exper))
)[["elapsed"]]
cat(sprintf("%.4f,%.3f\n", fit@logLik, seconds))
