# Writes clusters.json: simulated visits, with glmer's and clmm's fits by adaptive quadrature.
# Usage, in this folder: Rscript make_clusters.R
suppressMessages({library(lme4); library(ordinal); library(jsonlite)})
set.seed(24)
study <- function(sd) {
  id <- rep(1:120, sample(1:9, 120, TRUE)); n <- length(id)
  d <- data.frame(id = id, x = round(rnorm(n), 2), z = round(rnorm(120), 2)[id], o = round(rnorm(n, 0, 0.4), 2))
  ill <- 0.8 * d$x + 0.5 * d$z + rnorm(120, 0, sd)[id] + rlogis(n) > -0.5
  d$y <- ill * (1 + findInterval(0.5 * d$x - 0.5 * d$z + rnorm(120, 0, sd)[id] + rlogis(n), c(-0.5, 1.5)))
  d
}
# Slopes, then thresholds, which for glmer is minus the intercept. R's cloglog for disease is our loglog.
screening <- function(formula, d, link) {
  fit <- glmer(formula, d, binomial(c(logit = "logit", probit = "probit", loglog = "cloglog")[[link]]), nAGQ = 75,
               control = glmerControl("bobyqa", tolPwrss = 1e-10, optCtrl = list(rhoend = 1e-9)))
  list(params = unname(fixef(fit)[c(2, 3, 1)] * c(1, 1, -1)), bse = unname(sqrt(diag(vcov(fit)))[c(2, 3, 1)]),
       sd = sqrt(VarCorr(fit)$id[1]), llf = as.numeric(logLik(fit)))
}
ordinal <- function(formula, d, link) {
  d$y <- ordered(d$y); d$id <- factor(d$id)
  if (link == "loglog") link <- "cloglog"  # In ordinal 2022.11, clmm has these two the other way round from clm.
  fit <- clmm(formula, d, link = link, nAGQ = 40, control = clmm.control(gradTol = 1e-7, rel.tol = 1e-13))
  order <- c(names(fit$beta), names(fit$alpha))
  list(params = unname(coef(fit)[order]), bse = unname(sqrt(diag(vcov(fit)))[order]), sd = abs(fit$ST$id[1]),
       llf = fit$logLik)
}
fits <- function(d, link, side) {
  ordered <- as.formula(paste("y ~", side))
  list(link = link, side = side, screening = screening(as.formula(paste("y > 0 ~", side)), d, link),
       severity = ordinal(ordered, d[d$y > 0, ], link), all = ordinal(ordered, d, link))
}
mild <- study(1.2); strong <- study(4)
plain <- "x + z + (1 | id)"
write_json(list(
  mild = list(data = mild, fits = list(fits(mild, "logit", plain), fits(mild, "probit", plain),
                                       fits(mild, "loglog", plain), fits(mild, "logit", "x + z + offset(o) + (1 | id)"))),
  strong = list(data = strong, fits = list(fits(strong, "logit", plain)))
), "clusters.json", digits = 9, auto_unbox = TRUE, dataframe = "columns")
