# Writes rand.json: R's fits to the RAND health data. It needs ordinal, sandwich, glmnet and jsonlite.
#   python -c "from mtclm_stats import datasets; datasets.load_rand_health().to_csv('rand.csv', index=False)"
#   Rscript tests/reference/make_rand.R rand.csv > tests/reference/rand.json
suppressMessages({library(ordinal); library(sandwich); library(glmnet)})
d <- read.csv(commandArgs(TRUE)[1])
d$health <- factor(d$health, c("excellent", "good", "fair", "poor"), ordered = TRUE)
d$cluster <- (seq_len(nrow(d)) - 1) %/% 5
ill <- droplevels(d[d$health != "excellent", ])
terms <- c("disea", "physlm", "lpi", "idp")
tight <- glm.control(epsilon = 1e-14, maxit = 100)
logit <- function(y, rows, x = terms) glm(reformulate(x, "y"), binomial, cbind(rows, y = y), control = tight)
ordered_logit <- function(rows, x = terms, ...) clm(reformulate(x, "health"), data = rows, gradTol = 1e-9, ...)
se <- function(v) unname(sqrt(diag(v)))
describe <- function(fit, rows) list(
  params = unname(coef(fit)), se = se(vcov(fit)), llf = as.numeric(logLik(fit)), hc0 = se(sandwich(fit)),
  cluster = se(vcovCL(fit, rows$cluster, type = "HC0", cadjust = FALSE))
)
screening <- logit(d$health != "excellent", d)
severity <- clm(health ~ disea + physlm + lpi + idp, data = ill, gradTol = 1e-9)
smaller <- as.numeric(logLik(logit(d$health != "excellent", d, terms[1:3])) + logLik(ordered_logit(ill, terms[1:3])))
nominal <- clm(health ~ 1, nominal = ~ disea + physlm + lpi + idp, data = d, gradTol = 1e-9)

# Brant (1990) for the severity task's two thresholds.
x <- cbind(1, as.matrix(ill[terms]))
a <- logit(ill$health > "good", ill); b <- logit(ill$health > "fair", ill)
cross <- vcov(a) %*% crossprod(x, x * (fitted(b) * (1 - fitted(a)))) %*% vcov(b)
difference <- (coef(a) - coef(b))[-1]
v <- (vcov(a) + vcov(b) - cross - t(cross))[-1, -1]

lasso <- glmnet(as.matrix(d[terms]), d$health != "excellent", "binomial", lambda = 0.01, thresh = 1e-16)
cat(jsonlite::toJSON(list(
  versions = sapply(c("ordinal", "sandwich", "glmnet"), function(p) paste(p, packageVersion(p)), USE.NAMES = FALSE),
  screening = describe(screening, d), severity = describe(severity, ill),
  likelihood_ratio = 2 * (as.numeric(logLik(screening) + logLik(severity)) - smaller),
  brant = unname(c(difference^2 / diag(v), difference %*% solve(v, difference))),
  nominal = list(params = unname(coef(nominal)), se = se(vcov(nominal)), llf = as.numeric(logLik(nominal))),
  lasso = as.numeric(coef(lasso))
), digits = 10, auto_unbox = TRUE, pretty = TRUE), "\n")
