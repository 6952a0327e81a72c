# One R peer on data written by harness.py. It prints its largest violation of the optimality conditions, and
# then, for each line of input, the seconds of one run.   Usage: Rscript peers.R WORK FILE ROWS COLUMNS
suppressMessages({library(glmnet); library(ordinal)})
arguments <- commandArgs(TRUE)
n <- as.integer(arguments[3]); p <- as.integer(arguments[4])
data <- file(arguments[2], "rb")
read <- function(count) readBin(data, "double", count)
level <- read(n); diseased <- level > 0
if (startsWith(arguments[1], "sparse")) {
  starts <- read(p + 1); rows <- read(starts[p + 1])
  x <- sparseMatrix(i = rows, p = starts, x = read(length(rows)), dims = c(n, p), index1 = FALSE)
} else {
  x <- matrix(read(n * p), n)
}
close(data)
lambda <- exp(seq(log(0.2), log(0.01), length.out = 50))
ill <- x[diseased, ]; grade <- ordered(level[diseased])

work <- switch(arguments[1],
  path = function() glmnet(x, diseased, "binomial", lambda = lambda, thresh = 1e-12),
  cv = function() cv.glmnet(x, diseased, family = "binomial", lambda = lambda, thresh = 1e-12, nfolds = 5)$glmnet.fit,
  sparse_path = function() glmnet(x, diseased, "binomial", lambda = lambda / 20),
  sparse_plain_path = function() glmnet(x, diseased, "binomial"),
  plain_path = function() glmnet(x, diseased, "binomial"),
  plain_cv = function() cv.glmnet(x, diseased, family = "binomial", nfolds = 5),
  multinomial_cv = function() cv.glmnet(x, factor(level), family = "multinomial", nfolds = 5),
  glmer = function() lme4::glmer(diseased ~ x[, -1] + (1 | id), data.frame(id = x[, 1]), binomial, nAGQ = 15),
  mle = function() list(vcov(glm(diseased ~ x, binomial)), vcov(clm(grade ~ ill)))
)
set.seed(1)
violation <- NaN
if (arguments[1] %in% c("plain_cv", "multinomial_cv")) {  # It can take a minute, so a small problem warms it up.
  invisible(cv.glmnet(x[, 1:5], diseased, family = "binomial", nfolds = 5))
} else if (arguments[1] %in% c("mle", "glmer")) {
  invisible(work())
} else {
  fit <- work()
  spread <- sqrt(colMeans(x^2) - colMeans(x)^2)
  residual <- predict(fit, x, type = "response") - diseased
  b <- as.matrix(fit$beta) * spread
  z <- b - (as.matrix(crossprod(x, residual)) - outer(colMeans(x), colSums(residual))) / spread / n
  violation <- max(abs(b - sign(z) * pmax(sweep(abs(z), 2, fit$lambda), 0)))
}
cat(violation, "\n")
input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  start <- Sys.time(); work()
  cat(as.numeric(Sys.time() - start, units = "secs"), "\n")
}
