"""The real studies of `smooths.py`, with their raw columns, and mgcv's fits to them.

Those from R need its packages survival and mlbench. The outcome `y` counts from 0, and the bands of the last two are
only illustrations.
"""

import io
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from branches import THYROID_TASKS

from mtclm_stats import MtCLM, TreeCLM

THYROID_LEVELS = ["normal", "compensated", "primary", "T3 toxic", "hyperthyroid", "other illness"]
# Each task alone, by REML. Prints the seconds that the fits took, and writes the levels' probabilities in new rows.
MGCV = """
suppressMessages(library(mgcv)); arguments <- commandArgs(TRUE); setwd(arguments[1]); select <- arguments[3] == "True"
data <- read.csv("train"); new <- read.csv("new"); seconds <- 0
side <- function(rows) paste(sapply(setdiff(names(rows), "y"), function(name) {
  k <- max(3, min(10, nrow(rows) %/% (2 * ncol(rows))))  # mgcv needs more rows than coefficients.
  if (length(unique(rows[[name]])) < 10) name else sprintf("s(%s, k = %d)", name, k) }), collapse = " + ")
fit <- function(rows, y) {
  rows$y <- as.integer(factor(y)); k <- max(rows$y); if (k == 2) rows$y <- rows$y - 1
  attempt <- function(side, ...) gam(as.formula(paste("y ~", side)), if (k == 2) binomial() else ocat(R = k), rows,
                                     method = "REML", ...)
  # Where the levels are separable it can fail, and then the thresholds alone stand in.
  seconds <<- seconds + system.time(
    found <- tryCatch(attempt(side(rows), select = select), error = function(e) attempt("1")))[[3]]
  p <- predict(found, new, type = "response"); if (k == 2) cbind(1 - p, p) else p
}
split <- function(levels, groups = levels) {
  rows <- data[data$y %in% levels, ]; fit(rows, groups[match(rows$y, levels)])
}
ill <- fit(data, data$y > 0)
if (arguments[2] == "thyroid") {  # Binary splits, whose curves can put disease on both sides of normal.
  hypo <- split(1:5, c(2, 2, 1, 1, 1)); hyper <- split(3:5, c(2, 2, 1))
  levels <- cbind(hypo[, 2] * split(1:2), hypo[, 1] * cbind(hyper[, 2] * split(3:4), hyper[, 1]))
} else levels <- split(1:max(data$y))
p <- cbind(ill[, 1], ill[, 2] * levels)
write.csv(p, "out", row.names = FALSE); cat(seconds)
"""


def from_r(name, package):
    code = f"library({package}); suppressWarnings(data({name})); write.csv({name}, row.names = FALSE)"
    return pd.read_csv(io.StringIO(subprocess.check_output(["Rscript", "-e", code], text=True)))


def studies():
    read = lambda name: pd.read_csv(Path(os.environ["MTCLM_DATA_DIR"], name))  # noqa: E731
    pdac, hcv, thyroid = read("pdac.csv"), read("hcv.csv"), read("thyroid.csv")
    pbc = from_r("pbcseq", "survival").drop_duplicates("id")
    pima, flchain = from_r("PimaIndiansDiabetes2", "mlbench"), from_r("flchain", "survival")
    hcv = hcv[~hcv["Category"].str.startswith("0s")]
    stages = pdac["stage"].str.rstrip("AB").map({"I": 1, "II": 2, "III": 3, "IV": 4}).fillna(0)
    found = {
        "PDAC": pdac[["age", "sex", "creatinine", "LYVE1", "REG1B", "TFF1"]].assign(y=stages),
        "HCV": hcv.drop(columns="Category").assign(y=hcv["Category"].str[0].astype(int)),
        "oedema": pbc[["age", "sex", "bili", "albumin", "alk.phos", "ast", "platelet", "protime"]].assign(
            y=2 * pbc["edema"]
        ),
        "thyroid": thyroid.drop(columns=["code", "status"]).assign(y=thyroid["status"].map(THYROID_LEVELS.index)),
        "glucose": pima.drop(columns=["glucose", "diabetes"]).assign(
            y=pd.cut(pima["glucose"], [0, 110, 140, 170, np.inf], labels=False)
        ),
        "creatinine": flchain[["age", "sex", "kappa", "lambda"]].assign(
            y=pd.cut(flchain["creatinine"], [0, 1.2, 1.4, 1.9, np.inf], labels=False)
        ),
    }
    return {
        name: data.dropna().astype({"y": int}).rename(columns={"lambda": "lambda_chain"}).reset_index(drop=True)
        for name, data in found.items()
    }


def model_of(name, side, data):
    if name != "thyroid":
        return MtCLM.from_formula(f"y ~ {side}", data)
    return TreeCLM.from_formula(f"y ~ {side}", data.assign(y=np.array(THYROID_LEVELS)[data["y"]]), THYROID_TASKS)


def mgcv(name, train, new, select=True):
    """Rows by levels, and the seconds."""
    with tempfile.TemporaryDirectory() as folder:
        train.to_csv(Path(folder, "train"), index=False)
        new.to_csv(Path(folder, "new"), index=False)
        seconds = subprocess.check_output(["Rscript", "-e", MGCV, folder, name, str(select)], stderr=subprocess.DEVNULL)
        return pd.read_csv(Path(folder, "out")).to_numpy(), float(seconds)
