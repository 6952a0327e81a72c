# Firth's estimates on separated data, from brglm2. Run in this folder: Rscript make_firth.R
library(brglm2)
set.seed(1)
n <- 60
data <- data.frame(x = round(rnorm(n), 3), z = round(rnorm(n, 50, 10), 1), flag = rbinom(n, 1, 0.2))
data$o <- round(rnorm(n, 0, 0.5), 3)
data$w <- sample(1:3, n, TRUE)
ill <- data$flag == 1 | data$x + rlogis(n) > 0
data$y <- ill * (1 + findInterval(2 * data$x + rlogis(n), c(0, 2)))
data$y[data$y == 3 & data$flag == 1] <- 2

control <- brglmControl(type = "MPL_Jeffreys", epsilon = 1e-12, maxit = 1000)
estimates <- function(fit) list(coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
plain <- glm(y > 0 ~ x + z + flag, binomial, data, method = "brglmFit", control = control)
weighted <- glm(y > 0 ~ x + z + flag + offset(o), binomial, data, weights = w, method = "brglmFit", control = control)
# For the multinomial logit, removing the mean bias is Jeffreys' penalty.
branches <- brmultinom(factor(y) ~ x + z + flag, data[data$y > 0, ], type = "AS_mean", epsilon = 1e-12, maxit = 1000)

jsonlite::write_json(
  list(data = as.list(data), plain = estimates(plain), weighted = estimates(weighted), branches = unname(coef(branches))),
  "firth.json", digits = 12
)
