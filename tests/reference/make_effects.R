# Writes effects.json: simulated patients, and their contrasts and tests of non-linearity by rms, emmeans and VGAM.
#   Usage, in this folder: Rscript make_effects.R
suppressMessages({library(rms); library(emmeans); library(survey); library(mice)})
set.seed(20)
n <- 320
d <- data.frame(
  age = round(runif(n, 30, 85)), marker = round(rlnorm(n, 0, 0.9), 3), x = round(rnorm(n), 2),
  sex = sample(c("F", "M"), n, TRUE, c(0.4, 0.6)), site = sample(c("east", "north", "west"), n, TRUE, c(3, 4, 3)),
  w = round(runif(n, 1, 5), 1), stratum = rep(1:4, each = n / 4), psu = rep(1:32, each = n / 32)
)
risk <- with(d, ((age - 50) / 22)^2 + log(marker) * (0.5 + 0.5 * (sex == "M")) + 0.6 * (site == "west") - 0.4)
spread <- with(d, 0.8 * x - 0.3 * x^2 + 0.5 * log(marker))
d$y <- ifelse(risk + rlogis(n) > 0, 1 + findInterval(spread + rlogis(n), c(-0.8, 0.7)), 0)
ill <- d[d$y > 0, ]
dd <- datadist(d); options(datadist = "dd")
by_task <- function(right) list(
  screening = lrm(as.formula(paste("y > 0 ~", right)), d, eps = 1e-10, maxit = 50),
  severity = lrm(as.formula(paste("y ~", right)), ill, eps = 1e-10, maxit = 50)
)
# Each row: the estimate, its 95% limits and the p-value.
from_rms <- function(fits, to, from, at = list()) t(sapply(fits, function(fit) {
  k <- rms::contrast(fit, c(to, at), c(from, at))
  unname(c(k$Contrast, k$Lower, k$Upper, k$Pvalue))
}))
from_emmeans <- function(fit, variable, at, ...) {
  grid <- emmeans(fit, variable, at = at, ...)
  k <- summary(emmeans::contrast(grid, "revpairwise"), infer = TRUE)
  unname(unlist(k[1, c(2, 5, 6, 8)]))
}
nonlinear <- function(fits, row) t(sapply(fits, function(fit) {
  table <- anova(fit)
  unname(table[grep(row, rownames(table))[1], ])
}))

fits <- by_task("rcs(age, c(35, 50, 65, 80)) + log(marker) * sex + pol(x, 2) + site")
quartiles <- function(v) as.list(unname(quantile(d[[v]], c(0.75, 0.25))))
default <- function(v) from_rms(fits, setNames(quartiles(v)[1], v), setNames(quartiles(v)[2], v))
crossed <- by_task("rcs(age, c(35, 55, 80)) * sex + x")
d$log_marker <- log(d$marker); ill$log_marker <- log(ill$marker); dd <- datadist(d)
logged <- by_task("rcs(log_marker, c(-1, 0, 0.5, 1.2)) + x")

design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d)
tight <- glm.control(epsilon = 1e-14, maxit = 100)
surveyed <- svyglm(y > 0 ~ log(marker) * sex + age, design, family = quasibinomial, control = tight)
pair <- list(marker = c(1, 2), sex = "M")
probit <- ordinal::clm(factor(y) ~ log(marker) * sex, data = d, link = "probit", gradTol = 1e-10)

gaps <- sample(n, 60)
imputed <- replicate(5, round(rlnorm(60, 0, 0.9), 3))
each <- sapply(1:5, function(m) {
  own <- transform(d, marker = replace(marker, gaps, imputed[, m]))
  fit <- glm(y > 0 ~ log(marker) * sex, binomial, own, control = tight)
  weights <- c(0, log(2), 0, log(2))
  c(weights %*% coef(fit), weights %*% vcov(fit) %*% weights)
})
rubin <- pool.scalar(each[1, ], each[2, ], n = n, k = 4)
with_t <- function(value, se, df) c(value, value + c(-1, 1) * qt(0.975, df) * se, 2 * pt(-abs(value / se), df))

# VGAM's stopping ratio has the opposite sign. Its errors are from the expected information, which for the
# logit of a sequence of binary outcomes is not the observed one, so only the estimates are kept.
ratio <- VGAM::vglm(ordered(y) ~ log(marker) + sex, VGAM::sratio(), d, epsilon = 1e-12)

cat(jsonlite::toJSON(list(
  versions = sapply(c("rms", "emmeans", "survey", "mice", "ordinal", "VGAM"), function(p) paste(p, packageVersion(p))),
  data = as.list(d[names(d) != "log_marker"]),
  stated = list(
    age = from_rms(fits, list(age = 70), list(age = 50)),
    marker = from_rms(fits, list(marker = 2), list(marker = 1), list(sex = "F")),
    sex = from_rms(fits, list(sex = "M"), list(sex = "F"), list(marker = 3))
  ),
  default = list(
    age = default("age"), marker = default("marker"), x = default("x"),
    sex = from_rms(fits, list(sex = "M"), list(sex = "F")),
    north = from_rms(fits, list(site = "north"), list(site = "east")),
    west = from_rms(fits, list(site = "west"), list(site = "east"))
  ),
  nonlinear = list(
    age = nonlinear(fits, "Nonlinear"),
    x = t(sapply(fits, function(fit) unname(anova(fit, x)[2, ]))),
    crossed = nonlinear(crossed, "Nonlinear \\(Factor"),
    logged = nonlinear(logged, "Nonlinear")
  ),
  survey = from_emmeans(surveyed, "marker", pair, data = d, df = degf(design)),
  probit = from_emmeans(probit, "marker", pair, mode = "latent"),
  pooled = list(rows = gaps - 1, values = t(imputed), effect = with_t(rubin$qbar, sqrt(rubin$t), rubin$df)),
  ratio = unname(-log(2) * VGAM::coef(ratio, matrix = TRUE)["log(marker)", ])
), digits = 10, auto_unbox = TRUE), "\n", file = "effects.json")
