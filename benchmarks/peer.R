# Rscript peer.R FOLDER LABEL CASE [alone]: limma per study, then mashr with canonical and data-driven covariances.
suppressMessages(library(limma))
arguments <- commandArgs(TRUE)
fits <- lapply(list.files(arguments[1], "[.]csv[.]gz$", full.names = TRUE), function(path) {
    values <- as.matrix(read.csv(path, row.names = 1, check.names = FALSE))
    sheet <- read.csv(sub("csv.gz$", "samples.csv", path), row.names = 1)
    fit <- eBayes(suppressWarnings(lmFit(values, cbind(1, sheet[colnames(values), arguments[2]] == arguments[3]))))
    na.omit(cbind(fit$coefficients[, 2], fit$stdev.unscaled[, 2] * sqrt(fit$s2.post)))
})
if (length(arguments) > 3) quit()
suppressMessages(library(mashr))
genes <- names(which(table(unlist(lapply(fits, rownames))) >= 2))
column <- function(index, absent) sapply(fits, function(fit) {
    found <- fit[match(genes, rownames(fit)), index]
    replace(found, is.na(found), absent)
})
data <- mash_set_data(column(1, 0), column(2, 1e6))
strong <- get_significant_results(mash_1by1(data), 0.05)
learnt <- cov_ed(data, cov_pca(data, min(length(fits), 5), strong), strong)
cat(length(get_significant_results(mash(data, c(cov_canonical(data), learnt), verbose = FALSE))), "genes\n")
