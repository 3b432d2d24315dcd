# Rscript edgeR.R FOLDER: for each NAME.counts (genes, samples, the labels, the blocks, then the matrix), NAME.edgeR.
suppressMessages(library(edgeR))
for (path in list.files(commandArgs(TRUE)[1], "[.]counts$", full.names = TRUE)) {
    numbers <- readBin(path, "double", file.size(path) / 8)
    samples <- seq_len(numbers[2])
    is_case <- numbers[2 + samples]
    block <- factor(numbers[2 + numbers[2] + samples])
    counts <- matrix(numbers[-seq_len(2 + 2 * numbers[2])], numbers[1], byrow = TRUE)
    design <- if (nlevels(block) > 1) model.matrix(~ is_case + block) else cbind(1, is_case)
    kept <- filterByExpr(counts, group = is_case)
    fit <- eBayes(lmFit(voom(calcNormFactors(DGEList(counts[kept, ])), design), design))
    result <- matrix(NA_real_, nrow(counts), 3)
    result[kept, ] <- cbind(fit$t[, 2], fit$df.total, sqrt(solve(crossprod(design))[2, 2]))
    writeBin(c(result), sub("counts$", "edgeR", path))
}
