# Rscript limma_peer.R FOLDER ARE_COUNTS: from values and design.csv, table.csv and numbers (seconds, library sizes).
suppressMessages(library(edgeR))
inside <- function(name) file.path(commandArgs(TRUE)[1], name)
sheet <- read.csv(inside("design.csv"))
values <- matrix(readBin(inside("values"), "double", file.size(inside("values")) / 8), ncol = nrow(sheet))
rownames(values) <- seq_len(nrow(values))
began <- Sys.time()
design <- model.matrix(~ ., sheet)
sizes <- NULL
if (commandArgs(TRUE)[2] == "True") {
    counts <- calcNormFactors(DGEList(values[filterByExpr(values, group = sheet$is_case), ]))
    sizes <- counts$samples$lib.size * counts$samples$norm.factors
    values <- voom(counts, design)
}
fit <- eBayes(lmFit(values, design))
writeBin(c(as.numeric(Sys.time() - began, units = "secs"), sizes), inside("numbers"))
write.csv(topTable(fit, "is_case", number = Inf), inside("table.csv"))
