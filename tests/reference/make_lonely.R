# Writes lonely.json: R's errors for the survey in designs.json, once three of its strata have one unit each.
#   Rscript tests/reference/make_lonely.R > tests/reference/lonely.json
suppressMessages(library(survey))
d <- as.data.frame(jsonlite::fromJSON("tests/reference/designs.json")$data)
d$psu[d$stratum %in% c(1, 2, 8)] <- 1
se <- function(fit) unname(sqrt(diag(vcov(fit))))

errors <- function(option) {
  options(survey.lonely.psu = option)
  design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE)
  screening <- svyglm(I(y > 0) ~ g + x + z, design, family = quasibinomial(), control = glm.control(1e-14, 100))
  ill <- subset(design, y > 0)
  severity <- svyolr(factor(y) ~ g + x + z, ill, control = list(reltol = 1e-16, maxit = 2000, fnscale = sum(weights(ill))))
  # The share of disease in a subgroup, which is the net benefit of treating all at a threshold of 0.
  share <- svymean(~as.numeric(y > 0), subset(design, domain))
  list(screening = se(screening)[c(2:5, 1)], severity = se(severity), df = degf(design),
       share = c(unname(coef(share)), se(share)))
}
options <- c("certainty", "remove", "adjust", "average")
cat(jsonlite::toJSON(c(list(version = paste("survey", packageVersion("survey"))), sapply(options, errors, simplify = FALSE)),
                     digits = 10, auto_unbox = TRUE), "\n")
