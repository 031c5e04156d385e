# Rscript kinds.R MODEL TRIALS IN OUT, with files as for peers.R. Periods are 1.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
trials <- as.numeric(arguments[2])
table <- as.matrix(read.csv(arguments[3], header = FALSE))
t <- table[, 1]
x <- t %% 1
ends <- list(x = c(0, 1))

fit <- switch(arguments[1],
  poisson = function(y) gam(y ~ s(t, bs = "ad"), family = poisson, method = "REML"),
  negative_binomial = function(y) gam(y ~ s(t, bs = "ad"), family = nb, method = "REML"),
  binomial = function(y) gam(cbind(y, trials - y) ~ s(t, bs = "ad"), family = binomial, method = "REML"),
  correlated = function(y) {
    points <- data.frame(t, y, step = seq_along(t))
    gamm(y ~ s(t, k = 40), data = points, correlation = corCAR1(form = ~step), method = "REML")$gam
  },
  period = function(y) gam(y ~ s(x, bs = "cc", k = 20), knots = ends, method = "REML"),
  season = function(y) gam(y ~ s(t) + s(x, bs = "cc", k = 20), knots = ends, method = "REML")
)
or_nothing <- function(y) tryCatch(suppressWarnings(fitted(fit(y))), error = function(e) NaN * y)

start <- Sys.time()
fits <- apply(table[, -1, drop = FALSE], 2, or_nothing)
cat(as.numeric(Sys.time() - start, units = "secs") / ncol(fits))
write.table(fits, arguments[4], sep = ",", na = "nan", row.names = FALSE, col.names = FALSE)
