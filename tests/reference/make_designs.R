# Writes designs.json: a simulated survey, and R's inference on it under each study design.
# It needs survey, ordinal, sandwich, mice, mitml, MASS and jsonlite.
#   Rscript tests/reference/make_designs.R > tests/reference/designs.json
suppressMessages({library(survey); library(ordinal); library(sandwich); library(mice); library(MASS)})
set.seed(14)
units <- c(2, 2, 3, 3, 4, 4, 5, 2, 3, 4)
d <- data.frame(stratum = rep(rep(seq_along(units), units), each = 14), psu = rep(sequence(units), each = 14))
n <- nrow(d)
d$cluster <- rep(seq_len(sum(units)), each = 14)
shared <- rnorm(sum(units), sd = 0.6)[d$cluster]
d$x <- round(rnorm(n) + shared, 2)
d$z <- round(0.4 * d$x + rnorm(n), 2)
d$g <- sample(c("a", "b", "c"), n, TRUE)
ill <- 0.8 * d$x - 0.5 * d$z + 0.5 * (d$g == "b") + shared + rlogis(n) > -0.4
d$y <- ill * (1 + findInterval(0.4 * d$x + 0.6 * d$z + shared + rlogis(n), c(-0.8, 0.3, 1.4)))
d$y[d$cluster == 9] <- 0  # A unit without a diseased row.
d$w <- round(1000 * exp(0.1 * d$stratum - 0.2 * d$y + rnorm(n, sd = 0.4)), 1)
d$domain <- d$z > -0.8 & !d$cluster %in% c(1, 12, 13)
data <- d
d$ill <- as.numeric(d$y > 0)
tight <- glm.control(epsilon = 1e-14, maxit = 100)
se <- function(v) unname(sqrt(diag(v)))

# Parameters are listed as slopes, then thresholds; a threshold is minus glm's intercept.
as_threshold <- function(values, sign = 1) unname(c(values[-1], sign * values[1]))
by_glm <- function(design) {
  fit <- svyglm(ill ~ g + x + z, design, family = quasibinomial(), control = tight)
  limits <- confint(fit, ddf = degf(design))[-1, ]
  list(params = as_threshold(coef(fit), -1), se = as_threshold(se(vcov(fit))), df = degf(design),
       limits = unname(limits), wald_g = as.numeric(regTermTest(fit, ~g, df = Inf)$chisq))
}
by_olr <- function(design, method = "logistic") {
  fit <- svyolr(factor(y) ~ g + x + z, design, method = method,
                control = list(reltol = 1e-16, maxit = 2000, fnscale = sum(weights(design))))
  list(params = unname(coef(fit)), se = se(vcov(fit)), df = degf(design))
}
both <- function(design) list(screening = by_glm(design), severity = by_olr(subset(design, y > 0)))
complex <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)

# Brant's test from a binary regression at each threshold, with any variance of their influences.
brant <- function(rows, link, sequential = FALSE, variance = NULL, weights = rep(1, nrow(rows))) {
  x <- model.matrix(~ g + x + z, rows)
  levels <- sort(unique(rows$y))
  fits <- lapply(head(levels, -1), function(k) {
    w <- weights * (!sequential | rows$y >= k)
    fit <- glm.fit(x, rows$y <= k, w / mean(weights), family = quasibinomial(link), control = tight)
    p <- fit$fitted.values
    rate <- fit$family$mu.eta(fit$linear.predictors) / (p * (1 - p))
    lever <- (x * w * rate) %*% solve(crossprod(x, x * w * rate^2 * p * (1 - p)))
    list(slopes = fit$coefficients[-1], p = p, lever = lever[, -1], residual = (rows$y <= k) - p)
  })
  m <- length(fits)
  block <- function(k, l) {
    if (sequential && k != l) return(matrix(0, 4, 4))
    crossprod(fits[[k]]$lever, fits[[l]]$lever * fits[[min(k, l)]]$p * (1 - fits[[max(k, l)]]$p))
  }
  v <- if (is.null(variance)) do.call(rbind, lapply(1:m, function(k) do.call(cbind, lapply(1:m, block, k = k))))
       else variance(do.call(cbind, lapply(fits, function(fit) fit$lever * fit$residual)))
  slopes <- unlist(lapply(fits, `[[`, "slopes"))
  sapply(list(1:2, 3, 4, 1:4), function(term) {
    contrast <- kronecker(cbind(1, -diag(m - 1)), diag(4)[term, , drop = FALSE])
    drop(t(contrast %*% slopes) %*% solve(contrast %*% v %*% t(contrast), contrast %*% slopes))
  })
}
diseased <- subset(complex, y > 0)
in_survey <- function(influence) svyrecvar(influence, diseased$cluster, diseased$strata, diseased$fpc)
sick <- d[d$y > 0, ]

logit <- function(rows) glm(I(y > 0) ~ g + x + z, binomial, rows, control = tight)
ordered <- function(rows) clm(factor(y) ~ g + x + z, data = rows, gradTol = 1e-10)
thresholds_last <- function(values, k = 3) unname(c(values[-(1:k)], values[1:k]))

# confint interpolates a profile, so the profile is fine-grained.
few <- d[seq(1, n, by = 5), ]
glm_limits <- function(link) {
  fit <- glm(I(y > 0) ~ g + x + z, binomial(link), few, control = tight)
  limits <- confint(profile(fit, del = 0.05, maxsteps = 100))
  unname(rbind(limits[-1, ], -rev(limits[1, ])))
}
clm_limits <- function(rows, link) {
  fit <- clm(factor(y) ~ g + x + z, data = rows, link = link, gradTol = 1e-10)
  unname(confint(profile(fit, nsteps = 40, max.steps = 200)))
}

gaps <- d[c("y", "g", "x", "z")]
gaps$g <- factor(gaps$g)
missing <- which(runif(n) < plogis(-1.2 + 0.6 * d$z + 0.4 * d$ill))
gaps$x[missing] <- NA
imputed <- complete(mice(gaps, m = 6, printFlag = FALSE, seed = 1), "all")
pooled <- function(fits, smaller, order) {
  combined <- pool(fits)
  table <- summary(combined, conf.int = TRUE)
  joint <- D1(fits, smaller)$result
  list(params = order(table$estimate), se = order(table$std.error), df = order(table$df),
       pvalue = order(table$p.value), fmi = order(combined$pooled$fmi), upper = order(table[["97.5 %"]]),
       joint = unname(joint[1, 1:4]))
}
screening_fits <- function(right) as.mira(lapply(imputed, function(rows) {
  glm(reformulate(right, "I(y > 0)"), binomial, rows, control = tight)
}))
severity_fits <- as.mira(lapply(imputed, function(rows) ordered(rows[rows$y > 0, ])))
severity_pool <- pool(severity_fits)
severity_table <- summary(severity_pool)

packages <- c("survey", "ordinal", "sandwich", "mice", "mitml", "MASS")
cat(jsonlite::toJSON(list(
  versions = sapply(packages, function(p) paste(p, packageVersion(p)), USE.NAMES = FALSE),
  data = data,
  survey = list(
    complex = both(complex),
    domain = both(subset(complex, domain)),
    weights = both(svydesign(~1, weights = ~w, data = d)),
    weights_domain = both(subset(svydesign(~1, weights = ~w, data = d), domain)),
    strata = both(svydesign(~1, strata = ~stratum, weights = ~w, data = d)),
    units = both(svydesign(~cluster, weights = ~w, data = d)),
    unweighted = both(svydesign(~psu, strata = ~stratum, weights = rep(1, n), data = d, nest = TRUE)),
    logit = by_olr(complex), probit = by_olr(complex, "probit")
  ),
  hc1 = list(screening = as_threshold(se(vcovHC(logit(d), "HC1"))),
             severity = thresholds_last(se(sandwich(ordered(sick), adjust = TRUE)))),
  brant = list(
    logit = brant(sick, "logit"), probit = brant(sick, "probit"), cloglog = brant(sick, "cloglog"),
    continuation = brant(d, "cloglog", TRUE), robust = brant(sick, "probit", variance = crossprod),
    survey = brant(sick, "logit", variance = in_survey, weights = sick$w)
  ),
  profile = list(
    screening = list(logit = glm_limits("logit"), probit = glm_limits("probit")),
    severity = lapply(c(logit = "logit", probit = "probit"), clm_limits, rows = few[few$y > 0, ]),
    cloglog = clm_limits(few, "cloglog")
  ),
  imputation = list(
    rows = missing - 1, values = unname(lapply(imputed, function(rows) rows$x[missing])),
    screening = pooled(screening_fits(c("g", "x", "z")), screening_fits("z"), as_threshold),
    severity = list(params = thresholds_last(severity_table$estimate), se = thresholds_last(severity_table$std.error),
                    df = thresholds_last(severity_table$df), pvalue = thresholds_last(severity_table$p.value),
                    fmi = thresholds_last(severity_pool$pooled$fmi))
  )
), digits = 10, auto_unbox = TRUE, dataframe = "columns"), "\n")
