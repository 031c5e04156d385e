# Rscript groups.R METHOD IN OUT. IN has t and then a column for each gene, with the first group's
# rows first. OUT gets each gene's p-value for a difference between the groups.
arguments <- commandArgs(trailingOnly = TRUE)
table <- as.matrix(read.csv(arguments[2], header = FALSE))
t <- table[, 1]
genes <- table[, -1]
group <- ordered(rep(1:2, each = length(t) / 2))

by_limma <- function() {
  design <- model.matrix(~ group * splines::ns(t, df = 4))
  fit <- limma::eBayes(limma::lmFit(base::t(genes), design))
  limma::topTable(fit, grep("group", colnames(design)), number = Inf, sort.by = "none")$P.Value
}
by_mgcv <- function() {
  apply(genes, 2, function(y) {
    fit <- summary(mgcv::gam(y ~ group + s(t, k = 8) + s(t, by = group, k = 8), method = "REML"))
    min(1, 2 * fit$p.pv[2], 2 * fit$s.pv[2])
  })
}
invisible(loadNamespace(arguments[1]))
start <- Sys.time()
p <- switch(arguments[1], limma = by_limma(), mgcv = by_mgcv())
cat(as.numeric(Sys.time() - start, units = "secs") / ncol(genes))
write.table(p, arguments[3], sep = ",", row.names = FALSE, col.names = FALSE)
