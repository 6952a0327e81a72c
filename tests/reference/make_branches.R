# Writes branches.json: simulated patients, and R's multinomial and adjacent-category fits.
# Usage, in this folder: Rscript make_branches.R
suppressMessages({library(nnet); library(VGAM); library(jsonlite)})
set.seed(23)
n <- 350
d <- data.frame(age = round(rnorm(n, 0, 1), 2), marker = round(rnorm(n), 2), z = round(rnorm(n, 0, 0.5), 2),
                w = sample(1:3, n, TRUE))
odds <- exp(cbind(0, 0.5 * d$age + d$marker, -d$marker + d$z, 0.7 * d$age - 0.5))
d$y <- apply(odds, 1, function(own) sample(0:3, 1, prob = own))

# Each column's slopes level by level, then the thresholds, which are minus the intercepts.
report <- function(estimate, covariance, llf, slopes, intercepts)
  list(params = unname(c(estimate[slopes], -estimate[intercepts])),
       bse = unname(sqrt(diag(covariance)))[c(slopes, intercepts)], llf = as.numeric(llf))
unordered <- multinom(y ~ age + marker, d, weights = w, reltol = 1e-16, abstol = 0, maxit = 5000, Hess = TRUE, trace = FALSE)
adjacent <- function(parallel)
  vglm(ordered(y) ~ age + marker, do.call(acat, list(parallel = parallel)), d, weights = w, epsilon = 1e-12, maxit = 200)
shared <- adjacent(TRUE); own <- adjacent(FALSE)
offset <- vglm(factor(y) ~ age + marker, multinomial(refLevel = 1), d, weights = w, offset = cbind(z, z, z),
               epsilon = 1e-12, maxit = 200)
by_level <- c(rbind(4:6, 7:9))
write_json(list(
  data = d,
  multinomial = report(c(t(coef(unordered))), vcov(unordered), logLik(unordered), c(2, 3, 5, 6, 8, 9), c(1, 4, 7)),
  offset = report(coef(offset), vcov(offset), NA, by_level, 1:3),
  parallel = report(coef(shared), vcov(shared), NA, 4:5, 1:3),
  nonparallel = report(coef(own), vcov(own), NA, by_level, 1:3)
), "branches.json", digits = 12, auto_unbox = TRUE, dataframe = "columns")
