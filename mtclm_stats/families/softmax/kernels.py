"""The compiled loop of a softmax's loss and its first derivatives."""

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.kernels.compiler import kernel
from mtclm_stats.kernels.elementary import exp, log_of_sum
from mtclm_stats.kernels.vectors import add_scaled


@kernel
def softmax_derivatives(
    coding: Floats,
    predictors: Ints,
    bounds: Ints,
    weights: Floats,
    eta: Floats,
    thresholds: Floats,
    shares: Floats,
    work: Floats,
    residual: Floats,
    gradient: Floats,
) -> float:
    """One task's loss. `weights`, and the columns of `shares` and `work`, are for its rows alone.

    Fills `shares` with the groups' probabilities, the task's part of `residual`, and its thresholds' `gradient`.
    """
    first, n_rows = bounds[0], weights.size
    largest, total = work[0], work[1]
    for i in range(n_rows):
        largest[i] = total[i] = 0.0
    for g in range(len(coding)):
        scores = shares[g]
        for i in range(n_rows):
            scores[i] = 0.0
        for k in range(predictors.size):
            if coding[g, k]:
                linear, threshold = eta[predictors[k], first:], thresholds[k]
                for i in range(n_rows):
                    scores[i] += linear[i] - threshold
        for i in range(n_rows):
            largest[i] = max(largest[i], scores[i])
    loss = 0.0
    for g in range(len(coding)):
        scores = shares[g]
        for i in range(bounds[g] - first, bounds[g + 1] - first):
            loss += weights[i] * (largest[i] - scores[i])
        for i in range(n_rows):
            scores[i] = exp(scores[i] - largest[i])
            total[i] += scores[i]
    for i in range(n_rows):
        loss += weights[i] * log_of_sum(total[i], 0.0)
        total[i] = 1.0 / total[i]
    for k in range(predictors.size):
        gradient[k] = 0.0
        pulls = residual[predictors[k], first:]
        for i in range(n_rows):
            pulls[i] = 0.0
    error = largest  # Its row of `work` is free again.
    for g in range(len(coding)):
        probabilities = shares[g]
        low, high = bounds[g] - first, bounds[g + 1] - first
        summed = 0.0
        for i in range(n_rows):
            probabilities[i] *= total[i]
            error[i] = weights[i] * (probabilities[i] - ((i >= low) & (i < high)))
            summed += error[i]
        for k in range(predictors.size):
            if coding[g, k]:
                add_scaled(1.0, error, residual[predictors[k], first : first + n_rows])
                gradient[k] -= summed
    return loss
