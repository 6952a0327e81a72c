"""adelie's path on data written by harness.py, with the protocol of peers.R. It runs in adelie's own environment.

python adelie_peer.py WORK FILE ROWS COLUMNS
"""

import sys
import time

import adelie
import numpy as np

TOLERANCES = {"default": {}, "tight": {"tol": 1e-11, "irls_tol": 1e-9}, "large": {}}

work, file, n, p = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
values = np.fromfile(file).astype(np.float32 if work == "large" else float)
diseased, x = (values[:n] > 0).astype(values.dtype), values[n:].reshape((n, p), order="F")


def standardised() -> np.ndarray:
    scaled = x - x.mean(axis=0)
    scaled /= np.sqrt(np.einsum("ij,ij->j", scaled, scaled) / n)
    return scaled


def path() -> object:
    """adelie leaves standardising to its caller. Its view is quicker than a copy only on a large array."""
    scaled = adelie.matrix.standardize(adelie.matrix.dense(x)) if work == "large" else standardised()
    options = {"lmda_path": np.geomspace(0.2, 0.01, 50), "early_exit": False, "progress_bar": False}
    return adelie.grpnet(scaled, adelie.glm.binomial(diseased), **options, **TOLERANCES[work])


def violation() -> float:
    scaled, fit = standardised(), path()
    coef = fit.betas.toarray().T
    residual = 1 / (1 + np.exp(-(scaled @ coef) - fit.intercepts)) - diseased[:, None]
    stepped = coef - scaled.T @ residual / n
    return np.abs(coef - np.sign(stepped) * np.maximum(np.abs(stepped) - fit.lmdas, 0)).max()


print(violation(), flush=True)
for _ in sys.stdin:
    start = time.perf_counter()
    path()
    print(time.perf_counter() - start, flush=True)
