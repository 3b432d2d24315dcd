# Runs R's XDE on complete data, tuned as docs/performance.md describes, and prints its CPU seconds.
# Usage: Rscript xde_peer.R FOLDER ITERATIONS SEED keep|discard
# FOLDER holds 1.csv, 2.csv, ...: genes in rows, with a first row named is_case. Logs go to FOLDER/logs.
suppressPackageStartupMessages({library(Biobase); library(XDE)})
arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]

studies <- lapply(sort(Sys.glob(file.path(folder, "*.csv"))), function(path) {
  values <- as.matrix(read.csv(path, row.names = 1, check.names = FALSE))
  labels <- data.frame(is_case = values[1, ], row.names = colnames(values))
  ExpressionSet(values[-1, ], phenoData = AnnotatedDataFrame(labels))
})
studies <- studyCenter(new("ExpressionSetList", .Data = studies))

set.seed(as.integer(arguments[3]))
settings <- new("XdeParameter", esetList = studies, phenotypeLabel = "is_case", one.delta = TRUE)
start <- empiricalStart(studies, phenotypeLabel = "is_case", one.delta = TRUE)
start$R[] <- 0.5  # the empirical r can be singular
firstMcmc(settings) <- start
tuning(settings)[c("rAndC2", "rhoAndGamma2", "b")] <- c(0.3, 0.3, 0.1)
iterations(settings) <- as.integer(arguments[2])
seed(settings) <- as.integer(arguments[3])
settings@showIterations <- FALSE
directory(settings) <- file.path(folder, "logs")
burnin(settings) <- arguments[4] == "discard"
if (arguments[4] == "keep") {
  output(settings)[c("nu", "DDelta", "delta", "probDelta", "sigma2", "phi", "diffExpressed")] <- 0
}
time <- system.time(xde(settings, studies))
cat("\ncpu_seconds", time[["user.self"]] + time[["sys.self"]], "\n")
