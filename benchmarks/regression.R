# Rscript regression.R MODEL QUANTILE K IN OUT, with files as for peers.R. K is the basis's size.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
level <- as.numeric(arguments[2])
size <- as.numeric(arguments[3])
table <- as.matrix(read.csv(arguments[4], header = FALSE))
t <- table[, 1]
y <- table[, -1, drop = FALSE]
smooth <- function(terms) as.formula(sprintf(terms, size))

fit <- switch(arguments[1],
  scam = function(i) fitted(scam(smooth("y ~ s(t, bs = 'mpi', k = %d)"), data = data.frame(t, y = y[, i]))),
  qgam = function(i) {
    points <- data.frame(t, y = y[, i])
    formulas <- list(smooth("y ~ s(t, k = %d)"), ~ s(t))  # the second lets the noise change
    fitted(qgam(formulas, points, qu = level, control = list(progress = FALSE)))
  },
  # The columns are the curves, and then a covariate for each. The first row out is its effect.
  mgcv = function(i) {
    points <- data.frame(t, y = y[, i], x = y[, i + count])
    found <- gam(smooth("y ~ x + s(t, bs = 'ad', k = %d)"), data = points, method = "REML")
    c(coef(found)["x"], sqrt(vcov(found)["x", "x"]), fitted(found))
  }
)
count <- ncol(y) / (1 + (arguments[1] == "mgcv"))
or_nothing <- function(i) tryCatch(suppressWarnings(fit(i)), error = function(e) NaN * t)

start <- Sys.time()
fits <- sapply(seq_len(count), or_nothing)
cat("", as.numeric(Sys.time() - start, units = "secs") / count)
write.table(fits, arguments[5], sep = ",", na = "nan", row.names = FALSE, col.names = FALSE)
