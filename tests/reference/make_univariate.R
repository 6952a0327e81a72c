# Rao's score tests of single markers, adjusted for age.   Usage: Rscript make_univariate.R > univariate.json
set.seed(1)
n <- 80
d <- data.frame(age = round(rnorm(n, 60, 8)), a = round(rnorm(n), 2), b = round(rnorm(n), 2), w = sample(3, n, TRUE))
d$site <- sample(c("e", "n", "w"), n, TRUE)
d$ill <- as.integer(0.05 * (d$age - 60) + d$a + rlogis(n) > -0.5)
d$y <- d$ill * (1 + (d$b + rlogis(n) > 0))
rao <- function(outcome, rows, link) {
  fit <- function(term) {
    formula <- as.formula(paste(outcome, "~ age", term))
    glm(formula, binomial(link), d[rows, ], weights = w, control = glm.control(1e-14))
  }
  sapply(c("+ a", "+ b + I(b^2)", "+ site"), function(term) anova(fit(""), fit(term), test = "Rao")[2, "Pr(>Chi)"])
}
listed <- function(x) paste0("[", paste(if (is.character(x)) dQuote(x, FALSE) else signif(x, 12), collapse = ", "), "]")
object <- function(x) paste0("{", paste0('"', names(x), '": ', x, collapse = ",\n"), "}")
tests <- sapply(c("logit", "probit"), function(link) {
  object(c(screening = listed(rao("ill", TRUE, link)), severity = listed(rao("I(y == 2)", d$ill == 1, link))))
})
cat(object(c(data = object(sapply(d, listed)), tests)), "\n", sep = "")
