# Rscript peers.R PACKAGE FOLDER: for each NAME.input (genes, then estimates, errors and p by study), NAME.output.
package <- commandArgs(TRUE)[1]
suppressMessages(library(package, character.only = TRUE))
for (path in list.files(commandArgs(TRUE)[2], "[.]input$", full.names = TRUE)) {
    numbers <- readBin(path, "double", file.size(path) / 8)
    values <- array(numbers[-1], c(numbers[1], (length(numbers) - 1) / numbers[1] / 3, 3))
    result <- if (package == "adaFilter") {
        as.numeric(adaFilter(values[, , 3], 2)$decision)
    } else {
        vapply(seq_len(numbers[1]), function(gene) {
            known <- !is.na(values[gene, , 2])
            rma(values[gene, known, 1], sei = values[gene, known, 2], method = "DL")$zval
        }, 0)
    }
    writeBin(result, sub("input$", "output", path))
}
