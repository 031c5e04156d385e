# Rscript sharing.R METHOD IN OUT, with files as for peers.R, and NaN where a point is missing.
suppressMessages(library(refund))
arguments <- commandArgs(trailingOnly = TRUE)
table <- as.matrix(read.csv(arguments[2], header = FALSE))
along <- (table[, 1] - min(table[, 1])) / diff(range(table[, 1]))
curves <- t(table[, -1])

fit <- switch(arguments[1],
  face = function() fpca.face(curves, argvals = along, knots = min(35, length(along) - 5)),
  sc = function() fpca.sc(curves, argvals = along)
)
start <- Sys.time()
fits <- tryCatch(suppressWarnings(fit()$Yhat), error = function(e) NaN * curves)
cat(as.numeric(Sys.time() - start, units = "secs") / nrow(curves))
write.table(t(fits), arguments[3], sep = ",", na = "nan", row.names = FALSE, col.names = FALSE)
