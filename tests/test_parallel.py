import contextlib
import subprocess
import sys
import threading
import warnings

import joblib
import pytest

from mtclm_stats.exceptions import DataWarning, TuningWarning, collect_warnings, warn
from mtclm_stats.parallel import one_blas_thread, run_jobs

# Two threads overlap in the order that a race would need: the first to enter is not the last to leave.
OVERLAP = """
from concurrent.futures import ThreadPoolExecutor
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits
from mtclm_stats.parallel import one_blas_thread

def show():
    print(*{info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"})

threadpool_limits(3)
with threadpool_limits(None), one_blas_thread(), one_blas_thread():
    show()
show()
threads, blocks = [ThreadPoolExecutor(1) for _ in "ab"], [one_blas_thread() for _ in "ab"]
for thread, block in zip(threads, blocks):
    thread.submit(block.__enter__).result()
for thread, block in zip(threads, blocks):
    thread.submit(show).result()
    thread.submit(block.__exit__, None, None, None).result()
show()
with threadpool_limits(2):
    show()
"""


@pytest.mark.slow
def test_nested_and_overlapping_blocks_leave_blas_as_it_was():
    done = subprocess.run([sys.executable, "-c", OVERLAP], capture_output=True, text=True, timeout=120)
    assert done.stdout.split() == ["1", "3", "1", "1", "3", "2"], done.stderr


@pytest.mark.mostly_slow
@pytest.mark.parametrize("backend", ["sequential", "threading", "loky"])
def test_warnings_come_back_from_any_backend(backend):
    jobs = [("first", DataWarning), ("second", TuningWarning), ("first", DataWarning)]
    with joblib.parallel_config(backend=backend), pytest.warns(UserWarning) as seen:
        run_jobs(warn, jobs, 2, False, "")
    assert [(str(own.message), own.category, own.filename) for own in seen] == [(*job, __file__) for job in jobs[:2]]


def test_collecting_nests_and_leaves_other_threads_and_filters_alone():
    with pytest.warns(DataWarning) as seen:
        filters = list(warnings.filters)
        with collect_warnings() as outer:
            with collect_warnings() as inner:
                run_jobs(warn, [("inner", DataWarning)], 1, False, "")
            other = threading.Thread(target=warn, args=("other thread", DataWarning))
            other.start()
            other.join()
            warn("outer", DataWarning)
            assert warnings.filters == filters
        warn("after", DataWarning)
    assert [notice.message for notice in inner + outer] == ["inner", "outer"]
    assert [str(own.message) for own in seen] == ["other thread", "after"]


def test_an_error_ends_the_collecting():
    with contextlib.suppress(ZeroDivisionError):
        run_jobs(divmod, [(1, 0)], 1, False, "")
    with pytest.warns(DataWarning):
        warn("shown", DataWarning)


def test_warnings_point_through_decorators_and_joblib():
    with pytest.warns(DataWarning) as seen:
        one_blas_thread()(warn)("decorated", DataWarning)
        joblib.Parallel(n_jobs=1)([joblib.delayed(warn)("delayed", DataWarning)])
    assert [own.filename for own in seen] == [__file__] * 2
