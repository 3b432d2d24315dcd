# Rscript mashr.R FOLDER: for each NAME.effects (genes, then estimates and errors by study), NAME.mashr.
suppressMessages(library(mashr))
for (path in list.files(commandArgs(TRUE)[1], "[.]effects$", full.names = TRUE)) {
    numbers <- readBin(path, "double", file.size(path) / 8)
    both <- matrix(numbers[-1], numbers[1])
    studies <- seq_len(ncol(both) / 2)
    data <- mash_set_data(both[, studies], both[, -studies])
    fit <- mash(data, cov_canonical(data), verbose = FALSE)
    writeBin(c(get_lfsr(fit), get_pm(fit)), sub("effects$", "mashr", path))
}
