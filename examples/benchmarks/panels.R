# Grouped multinomial glmnet's panels: for each size, the held-out log loss at the weakest penalty that keeps to it.
# Usage: Rscript panels.R FILE ROWS TRAINING_ROWS SIZES...   The file holds the levels, and then each column.
suppressMessages(library(glmnet))
arguments <- commandArgs(TRUE)
numbers <- as.integer(arguments[-1])
data <- matrix(readBin(arguments[1], "double", file.size(arguments[1]) / 8), numbers[1])
level <- factor(data[, 1]); x <- data[, -1]
train <- seq_len(numbers[2])
fit <- suppressWarnings(
  glmnet(x[train, ], level[train], "multinomial", type.multinomial = "grouped", nlambda = 200, dfmax = 20)
)
for (size in numbers[-(1:2)]) {
  lambda <- min(fit$lambda[fit$df <= size])
  p <- predict(fit, x[-train, ], s = lambda, type = "response")[, , 1]
  cat(-mean(log(p[cbind(seq_len(nrow(p)), as.integer(level[-train]))])), "\n")
}
