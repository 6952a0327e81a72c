# Writes validation.json: R's validation of fits to every 20th row of the RAND health data, on as many other rows.
# It needs ordinal, pROC, rms, survey, survival and jsonlite.
#   python -c "from mtclm_stats import datasets; datasets.load_rand_health().to_csv('rand.csv', index=False)"
#   Rscript tests/reference/make_validation.R rand.csv > tests/reference/validation.json
suppressMessages({library(ordinal); library(pROC); library(rms); library(survey)})
d <- read.csv(commandArgs(TRUE)[1])
d$y <- match(d$health, c("excellent", "good", "fair", "poor")) - 1
train <- d[seq(1, nrow(d), 20), ]
new <- d[seq(11, nrow(d), 20), ]
i <- seq_len(nrow(new)) - 1
new <- transform(new, ill = as.numeric(y > 0), w = 1 + (i %% 7) / 2 + y, stratum = i %% 4, unit = i %% 24)
tight <- glm.control(epsilon = 1e-14, maxit = 100)
screening <- glm(y > 0 ~ disea + physlm + lpi, binomial, train, control = tight)
severity <- clm(ordered(y) ~ disea + physlm + lpi, data = train[train$y > 0, ], gradTol = 1e-9)
new$lp <- predict(screening, new)
new$eta <- drop(as.matrix(new[names(severity$beta)]) %*% severity$beta)
given <- t(apply(cbind(0, plogis(outer(-new$eta, severity$alpha, "+")), 1), 1, diff))
p <- cbind(plogis(-new$lp), plogis(new$lp) * given)
new$loss <- -log(p[cbind(i + 1, new$y + 1)])
new$brier <- rowSums((p - diag(4)[new$y + 1, ])^2)
ill <- new[new$y > 0, ]

# Rounded, because BLAS may round identical rows differently, which would break their tie.
curve <- function(event, score) roc(event, round(score, 12), direction = "<", quiet = TRUE)
limits <- function(fit, name, ...) unname(c(coef(fit)[name], confint.default(fit, ...)[name, ]))
mean_limits <- function(x) mean(x) + c(0, -1, 1) * qnorm(0.975) * sd(x) / sqrt(length(x))
line <- glm(ill ~ lp, binomial, new, control = tight)
pairs <- survival::concordance(y ~ eta, ill)
smaller <- predict(glm(y > 0 ~ disea, binomial, train, control = tight), new)
paired <- roc.test(curve(new$ill, new$lp), curve(new$ill, smaller), method = "delong")
worse <- coords(curve(new$y >= 2, p[, 3] + p[, 4]), "all")

knots <- quantile(new$lp, c(0.05, 0.35, 0.65, 0.95), type = 1)
spline <- glm(ill ~ rcs(lp, knots), binomial, new, control = tight)
ends <- predict(spline, data.frame(lp = quantile(new$lp, c(0.01, 0.99), type = 1)), se.fit = TRUE)

design <- svydesign(~unit, strata = ~stratum, weights = ~w, data = new)
weighted_line <- svyglm(ill ~ lp, design, family = quasibinomial, control = tight)
weighted_auc <- function(w, rows) {
  order <- sign(outer(rows$lp[rows$ill == 1], rows$lp[rows$ill == 0], "-")) / 2 + 0.5
  drop(w[rows$ill == 1] %*% order %*% w[rows$ill == 0]) / sum(w[rows$ill == 1]) / sum(w[rows$ill == 0])
}
with_error <- function(x) unname(c(coef(x), SE(x)))

cat(jsonlite::toJSON(list(
  validate = list(
    auc = as.numeric(ci.auc(curve(new$ill, new$lp), method = "delong"))[c(2, 1, 3)],
    calibration_intercept = limits(line, "(Intercept)"),
    calibration_slope = limits(line, "lp"),
    brier = mean_limits(new$brier),
    log_loss = mean_limits(new$loss),
    severity_c_index = pairs$concordance + c(0, -1, 1) * qnorm(0.975) * sqrt(pairs$var * nrow(ill) / (nrow(ill) - 1)),
    severity_calibration_slope = limits(clm(ordered(y) ~ eta, data = ill, gradTol = 1e-9), "eta")
  ),
  val_prob = unname(val.prob(logit = new$lp, y = new$ill, pl = FALSE)[c("C (ROC)", "Intercept", "Slope")]),
  paired_auc = c(-diff(unname(paired$estimate)), paired$conf.int, paired$p.value),
  fair_or_worse = list(points = nrow(worse), youden = max(worse$sensitivity + worse$specificity - 1)),
  smooth_ends = unname(plogis(ends$fit + outer(ends$se.fit, c(0, -1, 1) * qnorm(0.975)))),
  survey = list(
    df = degf(design),
    calibration_intercept = with_error(weighted_line)[c(1, 3)],
    calibration_slope = with_error(weighted_line)[c(2, 4)],
    log_loss = with_error(svymean(~loss, design)),
    auc_jackknife = with_error(withReplicates(as.svrepdesign(design, type = "JKn"), weighted_auc))
  )
), digits = 10, auto_unbox = TRUE, pretty = TRUE), "\n")
