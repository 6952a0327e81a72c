"""adelie's path on data written by harness.py, with the protocol of peers.R. It runs in adelie's own environment.

python adelie_peer.py WORK FILE ROWS COLUMNS
"""

import sys
import time

import adelie
import numpy as np

TOLERANCES = {"default": {}, "tight": {"tol": 1e-11, "irls_tol": 1e-9}}

work, file, n, p = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
values = np.fromfile(file)
diseased, x = (values[:n] > 0).astype(float), values[n:].reshape((n, p), order="F")


def path() -> tuple[np.ndarray, object]:
    scaled = x - x.mean(axis=0)  # adelie leaves standardising to its caller.
    scaled /= np.sqrt(np.einsum("ij,ij->j", scaled, scaled) / n)
    options = {"lmda_path": np.geomspace(0.2, 0.01, 50), "early_exit": False, "progress_bar": False}
    return scaled, adelie.grpnet(scaled, adelie.glm.binomial(diseased), **options, **TOLERANCES[work])


scaled, fit = path()
coef = fit.betas.toarray().T
residual = 1 / (1 + np.exp(-scaled @ coef - fit.intercepts)) - diseased[:, None]
stepped = coef - scaled.T @ residual / n
print(np.abs(coef - np.sign(stepped) * np.maximum(np.abs(stepped) - fit.lmdas, 0)).max(), flush=True)
for _ in sys.stdin:
    start = time.perf_counter()
    path()
    print(time.perf_counter() - start, flush=True)
