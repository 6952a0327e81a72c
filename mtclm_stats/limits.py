"""Size limits. Each is far above real use, and is checked before the memory is taken."""

import math
from contextlib import suppress
from functools import cache
from pathlib import Path

MAX_OUTCOME_LEVELS = 100
MAX_FACTOR_LEVELS = 2_000
MAX_TERMS = 500_000  # From the interactions of one formula.
MAX_COLUMNS = 50_000_000
MAX_CELLS = 1_000_000_000  # Of a table of results: 8 GB.
MAX_UNPENALISED = 5_000  # Parameters in one dense Hessian and covariance.
MAX_MARGINAL_COLUMNS = 1_000  # In a penalised fit with random intercepts.
MAX_FILE_BYTES = 1_000_000_000  # A saved model, or a data file once unpacked.
MAX_GRID_POINTS = 100_000
MAX_RESAMPLES = 100_000  # Of the bootstrap or stability selection, and the folds of a cross-validation.
MAX_BINS = 10_000
MAX_SAMPLED_TASKS = 62  # Linear predictors in `fit_bayes`, whose sampler holds a column's uses in one integer.


def _control_group_limit() -> float:
    """The tightest limit of a container or a batch job that this process runs in, on Linux."""
    limits = [math.inf]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, name = line.split(":", 2)
            file = "memory.limit_in_bytes" if controller else "memory.max"
            for group in (Path(name), *Path(name).parents):
                with suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{controller}{group}", file).read_text()))
    return min(limits)


@cache
def memory_limit() -> float:
    """The bytes that this process may use. It ignores what is in use now, so that a call is refused always or never."""
    import psutil

    return min(psutil.virtual_memory().total, _control_group_limit())
