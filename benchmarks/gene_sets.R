# Rscript gene_sets.R FOLDER: sets.txt has a line of gene numbers for each set. For each NAME.values (genes, samples,
# the labels, then the matrix) camera with its correlation estimated, and for each NAME.z cameraPR, give NAME.result.
suppressMessages(library(limma))
folder <- commandArgs(TRUE)[1]
sets <- lapply(strsplit(readLines(file.path(folder, "sets.txt")), " "), as.integer)
names(sets) <- seq_along(sets)
for (path in list.files(folder, "[.](values|z)$", full.names = TRUE)) {
    numbers <- readBin(path, "double", file.size(path) / 8)
    if (endsWith(path, ".z")) {
        found <- cameraPR(numbers, sets, sort = FALSE)
    } else {
        values <- matrix(numbers[-seq_len(2 + numbers[2])], numbers[1], byrow = TRUE)
        known <- which(!is.na(values[, 1]))
        own <- lapply(sets, function(set) which(known %in% set))
        design <- cbind(1, numbers[2 + seq_len(numbers[2])])
        found <- camera(values[known, ], own[lengths(own) >= 3], design, inter.gene.cor = NA, sort = FALSE)
    }
    z <- rep(NA_real_, length(sets))
    z[as.integer(rownames(found))] <- -qnorm(pmax(found$PValue, 1e-300) / 2) * ifelse(found$Direction == "Up", 1, -1)
    writeBin(z, sub("[a-z]+$", "result", path))
}
