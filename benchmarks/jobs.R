# Rscript jobs.R FOLDER COUNT: mgcv's adaptive smoother and its standard errors, on the first curves.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
column <- function(name, type) {
  path <- file.path(arguments[1], name)
  readBin(path, type, file.size(path))
}
lengths <- column("lengths", "integer")
curve <- rep(seq_along(lengths), lengths)
times <- split(column("t", "double"), curve)
values <- split(column("y", "double"), curve)

for (i in seq_len(as.integer(arguments[2]))) {
  t <- times[[i]]
  y <- values[[i]]
  predict(gam(y ~ s(t, bs = "ad")), se.fit = TRUE)
}
