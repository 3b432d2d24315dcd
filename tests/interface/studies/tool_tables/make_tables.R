# Writes this folder's tables of DESeq2, edgeR and limma, from simulated counts of 4 + 4 samples: Rscript make_tables.R
# They are from DESeq2 1.38.3, edgeR 3.40.2 and limma 3.54.1.
suppressPackageStartupMessages({ library(DESeq2); library(edgeR) })
set.seed(1)
genes <- 200
group <- factor(rep(c("healthy", "sick"), each = 4))
change <- c(rep(c(2, -2), 15), rep(0, genes - 30))
means <- 2^(runif(genes, 5, 10) + outer(change, group == "sick"))
counts <- matrix(rnbinom(genes * 8, mu = means, size = 1 / rgamma(genes, 12, 200)), genes)
dimnames(counts) <- list(paste0("G", seq_len(genes)), paste0(group, 1:4))
write.csv(counts, "counts.csv", quote = FALSE)
save <- function(table, name) write.csv(signif(as.data.frame(table), 6), paste0(name, ".csv"), quote = FALSE)

data <- DESeqDataSetFromMatrix(counts, data.frame(group), ~group)
wald <- DESeq(data, fitType = "mean", quiet = TRUE)
save(results(wald), "deseq2_wald")
save(results(wald, lfcThreshold = 0.5), "deseq2_threshold")
save(lfcShrink(wald, coef = 2, type = "normal", quiet = TRUE), "deseq2_shrunken")
save(results(DESeq(data, "LRT", reduced = ~1, fitType = "mean", quiet = TRUE)), "deseq2_lrt")
data$three <- factor(c("a", "a", "b", "b", "c", "c", "c", "c"))
design(data) <- ~three
save(results(DESeq(data, "LRT", reduced = ~1, fitType = "mean", quiet = TRUE), name = "three_b_vs_a"), "deseq2_joint")

design <- model.matrix(~group)
data <- estimateDisp(calcNormFactors(DGEList(counts, group = group)), design)
top <- function(test) topTags(test, Inf, sort.by = "none")$table
quasi <- glmQLFit(data, design)
save(top(exactTest(data)), "edger_exact")
save(top(glmLRT(glmFit(data, design))), "edger_lrt")
save(top(glmQLFTest(quasi)), "edger_ql")
save(top(glmTreat(quasi, lfc = 1)), "edger_treat")

fit <- lmFit(voom(data, design), design)
save(topTable(eBayes(fit), 2, Inf, sort.by = "none", confint = TRUE), "limma")
save(topTreat(treat(fit, lfc = 1), 2, number = Inf, sort.by = "none"), "limma_treat")
