# Partial AUCs, and recalibration by glm and clm. Run in this folder: Rscript make_evidence.R
library(ordinal)
library(pROC)
set.seed(1)
n <- 150
data <- data.frame(x = round(rnorm(n), 1), o = round(rnorm(n, 0, 0.4), 2), w = sample(1:3, n, TRUE))
data$y <- (1.5 * data$x + rlogis(n) > 0) * (1 + findInterval(data$x + rlogis(n), c(0, 1.5)))
ill <- data[data$y > 0, ]

partial <- function(event, specificity) {
  as.numeric(auc(roc(event, data$x, direction = "<", quiet = TRUE), partial.auc = c(1, specificity)))
}
# The model to update has the slopes 0.8 and 0.5, and the offset o in both tasks.
update <- function(link, slope) {
  term <- function(b) sprintf(if (slope) "I(%g * x) + offset(o)" else "offset(%g * x + o)", b)
  screening <- glm(paste("y > 0 ~", term(0.8)), binomial(link), data, weights = w, control = glm.control(1e-14))
  severity <- clm(paste("factor(y) ~", term(0.5)), data = ill, weights = w, link = link)
  factors <- if (slope) c(coef(screening)[2], severity$beta) else c(1, 1)
  unname(c(c(0.8, 0.5) * factors, -coef(screening)[1], severity$alpha))
}
updates <- function(link) list(thresholds = update(link, FALSE), slope = update(link, TRUE))

jsonlite::write_json(
  list(
    data = as.list(data), partial = c(partial(data$y > 0, 0.9), partial(data$y > 0, 0.73), partial(data$y > 1, 0.9)),
    logit = updates("logit"), probit = updates("probit")
  ),
  "evidence.json", digits = 12
)
