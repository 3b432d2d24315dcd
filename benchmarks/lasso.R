# Rscript lasso.R FOLDER: from the files x, y and fold, the held-out probabilities of a cross-validated lasso in p.
# With one fold, the seconds of one such fit instead.
suppressMessages(library(glmnet))
inside <- function(name) file.path(commandArgs(TRUE)[1], name)
numbers <- function(name) readBin(inside(name), "double", file.size(inside(name)) / 8)
y <- factor(numbers("y"))
fold <- numbers("fold")
x <- matrix(numbers("x"), length(y), byrow = TRUE)
set.seed(0)
lasso <- function(kept) cv.glmnet(x[kept, ], y[kept], family = if (nlevels(y) > 2) "multinomial" else "binomial")
if (all(fold == fold[1])) {
    writeBin(system.time(lasso(TRUE))[["elapsed"]], inside("p"))
    quit()
}
p <- matrix(0, length(y), nlevels(y))
for (held in split(seq_along(y), fold)) {
    found <- predict(suppressWarnings(lasso(-held)), x[held, , drop = FALSE], s = "lambda.min", type = "response")
    p[held, ] <- if (nlevels(y) > 2) found[, , 1] else cbind(1 - found, found)
}
writeBin(c(t(p)), inside("p"))
