"""What integrating out the random intercepts does to a task's least squares problem.

With the rows' curvatures w, a cluster's posterior variance v and its sums s(x) = Σ w x, the curvature between columns
x and z loses Σ v s(x) s(z). So a column that is constant within clusters competes with their intercepts, as it should.
"""

from __future__ import annotations

from mtclm_stats._typing import Floats
from mtclm_stats.kernels.compiler import helper
from mtclm_stats.sampler.kernels.state import SamplerData, SamplerWorkspace


@helper
def absorbed(
    data: SamplerData, work: SamplerWorkspace, task: int, x: Floats, x_center: float, z: Floats, z_center: float
) -> float:
    """The curvature that two columns lose. They are given in the task's rows. Each cluster's `sum` is left as s(x)."""
    rows = slice(data.tasks[task].first_row, data.tasks[task].end_row)
    clusters, of_rows, curvature = work.clusters[task], data.clusters[rows], work.curvature[task][rows]
    for cluster in clusters:
        cluster.sum = cluster.other_sum = 0.0
    for i in range(x.size):
        cluster = clusters[of_rows[i]]
        cluster.sum += curvature[i] * (x[i] - x_center)
        cluster.other_sum += curvature[i] * (z[i] - z_center)
    total = 0.0
    for cluster in clusters:
        total += cluster.variance * cluster.sum * cluster.other_sum
    return total


@helper
def let_intercepts_follow(
    data: SamplerData, work: SamplerWorkspace, task: int, change: float, x: Floats, center: float
) -> None:
    """After a column's coefficient has changed, give the residuals back what the intercepts' means take up."""
    absorbed(data, work, task, x, center, x, center)
    for i in range(data.tasks[task].first_row, data.tasks[task].end_row):
        cluster = work.clusters[task, data.clusters[i]]
        work.residual[task, i] += change * work.curvature[task, i] * cluster.variance * cluster.sum
