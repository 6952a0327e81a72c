# Writes tasks.json: simulated patients, and R's fits of per-task formulas, offsets, trees, links and continuation
# ratios.   Usage, in this folder: Rscript make_tasks.R
suppressMessages({library(ordinal); library(VGAM); library(glmnet); library(jsonlite)})
set.seed(11)
n <- 400
d <- data.frame(age = round(rnorm(n, 60, 9)), marker = round(rlnorm(n, 0, 0.6), 2), sex = sample(c("F", "M"), n, TRUE),
                z = round(rnorm(n, 0, 0.5), 2), size = round(rgamma(n, 4), 1), w = sample(1:3, n, TRUE))
ill <- 0.04 * (d$age - 60) + log(d$marker) + d$z + rlogis(n) > -0.8
cancer <- ill & 0.7 * log(d$marker) + 0.5 * (d$sex == "M") + rlogis(n) > -0.9
grade <- findInterval(0.02 * (d$age - 60) + 0.4 * (d$size - 4) + rlogis(n), c(-0.7, 0.8))
d$status <- ifelse(!ill, "control", ifelse(!cancer, "benign", c("I", "II", "III")[grade + 1]))
d$y <- match(d$status, c("control", "benign", "I", "II", "III")) - 1
d$size[!cancer] <- NA
d$stage <- ifelse(cancer, d$status, "healthy")
d$stage[cancer & runif(n) < 0.15] <- "unknown"

exact <- clm.control(gradTol = 1e-10, relTol = 1e-12)
report <- function(estimate, covariance, fit, order = seq_along(estimate), sign = 1)
  list(params = unname(estimate * sign)[order], bse = unname(sqrt(diag(covariance)))[order], llf = as.numeric(logLik(fit)))
# Slopes, then thresholds; glm's intercept is minus the threshold.
binary <- function(formula, data) {
  fit <- glm(formula, binomial, data, control = glm.control(1e-14, 100))
  k <- length(coef(fit))
  c(report(coef(fit), vcov(fit), fit, c(2:k, 1), c(-1, rep(1, k - 1))), llnull = -fit$null.deviance / 2)
}
ordinal <- function(fit) report(coef(fit), vcov(fit), fit, c(seq_along(fit$beta) + length(fit$alpha), seq_along(fit$alpha)))

staged <- subset(d, !stage %in% c("healthy", "unknown"))
out <- list(data = d)
out$own_formulas <- list(
  screening = binary(stage != "healthy" ~ age + log(marker) + offset(z), d),
  severity = c(ordinal(clm(ordered(stage) ~ age + size + offset(z / 2), data = staged, control = exact)),
               llnull = as.numeric(logLik(clm(ordered(stage) ~ offset(z / 2), data = staged, control = exact)))))
out$tree <- list(
  screening = binary(y > 0 ~ sex + age + log(marker), d),
  malignancy = binary(y > 1 ~ sex + age + log(marker), subset(d, y > 0)),
  severity = ordinal(clm(ordered(y) ~ age + size, data = subset(d, y > 1), control = exact)))

for (link in c("logit", "probit", "cloglog", "loglog")) {
  cumulative <- function(formula, data, ...) clm(formula, data = data, weights = w, link = link, control = exact, ...)
  out$links[[link]] <- list(
    clm = ordinal(cumulative(ordered(y) ~ sex + age + log(marker) + offset(z), d)),
    screening = ordinal(cumulative(ordered(y > 0) ~ sex + age + log(marker), d)),
    severity = ordinal(cumulative(ordered(y) ~ sex + age + log(marker), subset(d, y > 0))),
    nominal = with(list(fit = cumulative(ordered(y) ~ 1, d, nominal = ~ sex)),
                   report(coef(fit), vcov(fit), fit, c(5:8, 1:4), rep(c(1, -1), each = 4))))
}

# VGAM adds the slopes to the thresholds where we subtract them. Its errors come from the expected information, so
# those from the observed information are taken from clm on a row per person and step.
steps <- do.call(rbind, lapply(0:3, function(k) transform(subset(d, y >= k), step = k, goes_on = ordered(y > k))))
for (link in c("logit", "probit", "cloglog")) {
  stopping <- function(parallel) vglm(ordered(y) ~ age + log(marker), data = d, epsilon = 1e-14, maxit = 200,
                                      do.call(sratio, list(link = paste0(link, "link"), parallel = parallel)))
  shared <- stopping(TRUE); own <- stopping(FALSE)
  long <- clm(goes_on ~ age + log(marker) + factor(step), data = steps, link = link, control = exact)
  out$sratio[[link]] <- list(
    parallel = report(coef(shared), vcov(shared), shared, c(5:6, 1:4), rep(c(1, -1), c(4, 2))),
    nonparallel = report(coef(own), vcov(own), own, c(rbind(5:8, 9:12), 1:4), rep(c(1, -1), c(4, 8))),
    observed_bse = unname(sqrt(diag(vcov(long))))[2:3])
}

# glmnet models P(diseased) = G(a + xb), so its cloglog is our loglog; our cloglog is its fit to the healthy.
x <- with(d, cbind(age, log(marker), sex == "M", z, w))
glmnet.control(epsnr = 1e-14, mxitnr = 200)
lasso <- function(y, link) as.numeric(coef(glmnet(x, y, binomial(link), lambda = 0.02, thresh = 1e-20, maxit = 1e7)))
as_ours <- function(b) c(b[-1], -b[1])
out$glmnet <- list(probit = as_ours(lasso(d$y > 0, "probit")), loglog = as_ours(lasso(d$y > 0, "cloglog")),
                   cloglog = -as_ours(lasso(d$y == 0, "cloglog")))
out$source <- paste(R.version.string, "ordinal", packageVersion("ordinal"), "VGAM", packageVersion("VGAM"), "glmnet", packageVersion("glmnet"))
writeLines(toJSON(out, digits = NA, auto_unbox = TRUE, dataframe = "columns", na = "null"), "tasks.json")
