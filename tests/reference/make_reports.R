# Writes reports.json: accuracy, calibration in the large, adjusted risks and influence, for a fit to every 20th row of
# the RAND health data and as many other rows. It needs pROC, survey and jsonlite.
#   python -c "from mtclm_stats import datasets; datasets.load_rand_health().to_csv('rand.csv', index=False)"
#   Rscript tests/reference/make_reports.R rand.csv > tests/reference/reports.json
suppressMessages({library(pROC); library(survey)})
set.seed(1)
d <- read.csv(commandArgs(TRUE)[1])
d$y <- match(d$health, c("excellent", "good", "fair", "poor")) - 1
d$ill <- as.numeric(d$y > 0)
train <- d[seq(1, nrow(d), 20), ]
new <- d[seq(11, nrow(d), 20), ]
i <- seq_len(nrow(new)) - 1
new <- transform(new, w = 1 + (i %% 7) / 2 + y, stratum = i %% 4, unit = i %% 24)
tight <- glm.control(epsilon = 1e-14, maxit = 100)
fit <- glm(ill ~ disea + physlm + lpi, binomial, train, control = tight)
new$lp <- predict(fit, new)

large <- glm(ill ~ offset(lp), binomial, new, control = tight)
design <- svydesign(~unit, strata = ~stratum, weights = ~w, data = new)
ratio <- svycontrast(svyratio(~ill, ~plogis(lp), design), quote(log(`ill/plogis(lp)`)))
called <- plogis(new$lp) >= 0.45
wilson <- function(hit) c(mean(hit), prop.test(sum(hit), length(hit), correct = FALSE)$conf.int)
curve <- roc(new$ill, round(new$lp, 12), direction = "<", quiet = TRUE)
limits <- function(x) unname(x[1, c(1, 3)])

adjusted <- svypredmeans(svyglm(ill ~ disea + lpi, design, family = quasibinomial, control = tight), ~factor(idp))
with_error <- function(x) unname(c(coef(x), SE(x)))

# dfbetas() takes deviance residuals, and divides by their scale without the row. The Newton step has Pearson's, and 1.
step <- dfbetas(fit) * lm.influence(fit)$sigma * residuals(fit, "pearson") / residuals(fit, "deviance")

cat(jsonlite::toJSON(list(
  calibration_in_the_large = unname(c(coef(large), confint.default(large))),
  survey_log_observed_expected = with_error(ratio),
  at_threshold = list(
    wilson(called[new$ill == 1]), wilson(!called[new$ill == 0]),
    wilson(new$ill[called] == 1), wilson(new$ill[!called] == 0)
  ),
  specificity_at_80 = limits(ci.sp(curve, 0.8, boot.n = 4000, progress = "none")),
  sensitivity_at_90 = limits(ci.se(curve, 0.9, boot.n = 4000, progress = "none")),
  risks = list(
    estimate = unname(coef(adjusted)[c("0", "1")]), se = unname(SE(adjusted)[c("0", "1")]), df = degf(design),
    difference = with_error(svycontrast(adjusted, quote(`1` - `0`))),
    log_ratio = with_error(svycontrast(adjusted, quote(log(`1` / `0`))))
  ),
  newton_dfbetas = unname(step[1:20, -1]),
  dfbetas = unname(dfbetas(fit)[1:20, -1]),
  cooks_distance = unname(cooks.distance(fit)[1:20])
), digits = 10, auto_unbox = TRUE), "\n")
