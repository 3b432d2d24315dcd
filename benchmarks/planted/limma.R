# Rscript limma.R FOLDER: for each NAME.values (genes, samples, the labels, then the matrix), NAME.limma.
suppressMessages(library(limma))
for (path in list.files(commandArgs(TRUE)[1], "[.]values$", full.names = TRUE)) {
    numbers <- readBin(path, "double", file.size(path) / 8)
    is_case <- numbers[2 + seq_len(numbers[2])]
    values <- matrix(numbers[-seq_len(2 + numbers[2])], numbers[1], byrow = TRUE)
    fit <- eBayes(suppressWarnings(lmFit(values, cbind(1, is_case))))
    writeBin(c(fit$t[, 2], fit$df.total, fit$stdev.unscaled[, 2]), sub("values$", "limma", path))
}
