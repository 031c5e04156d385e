# Rscript peers.R METHOD IN OUT. IN has t in its first column and a curve in each of the others.
# OUT gets the fitted curves, and the seconds per curve are printed. For "gaulss", missing values
# are held out, and OUT gets their predictive means and then their predictive sds.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
table <- as.matrix(read.csv(arguments[2], header = FALSE, na.strings = "nan"))
t <- table[, 1]

held_out <- function(y) {
  model <- gam(list(y ~ s(t, bs = "ad"), ~ s(t)), family = gaulss(), data = data.frame(t, y))
  found <- predict(model, data.frame(t), type = "response", se.fit = TRUE)
  c(found$fit[, 1], sqrt(found$se.fit[, 1]^2 + found$fit[, 2]^-2))
}
fit <- switch(arguments[1],
  gam_gcv = function(y) fitted(gam(y ~ s(t, bs = "ad"))),
  gam_reml = function(y) fitted(gam(y ~ s(t, bs = "ad"), method = "REML")),
  bam = function(y) fitted(bam(y ~ s(t, bs = "ad"), discrete = TRUE)),
  smooth_spline = function(y) predict(smooth.spline(t, y), t)$y,
  gaulss = held_out
)

invisible(fit(table[, 2]))  # loads and compiles what the timed calls use
start <- Sys.time()
fits <- apply(table[, -1, drop = FALSE], 2, fit)
cat(as.numeric(Sys.time() - start, units = "secs") / ncol(fits))
write.table(fits, arguments[3], sep = ",", row.names = FALSE, col.names = FALSE)
