"""A Dask array on a cluster of two local processes."""

import os

import numpy as np
import pytest

from mtclm_stats import MtCLM
from tests.helpers import close
from tests.large.helpers import study

pytestmark = pytest.mark.slow


def test_workers_read_the_array_and_a_lost_one_changes_nothing(tmp_path):
    import dask.array as da
    from dask.distributed import Client

    y, _, x = study(n=200, p=9000)
    np.save(tmp_path / "x.npy", x.astype(np.float32))
    expected = MtCLM(y, x).fit_cv("l1", cv=3)

    def read(block_info=None):
        """It notes its process, and the twentieth call ends it."""
        with (tmp_path / "readers").open("a") as readers:
            print(os.getpid(), file=readers)
        if len((tmp_path / "readers").read_text().split()) >= 20 and not (tmp_path / "lost").exists():
            (tmp_path / "lost").touch()
            os._exit(1)
        rows, columns = (slice(*ends) for ends in block_info[None]["array-location"])
        return np.load(tmp_path / "x.npy", mmap_mode="r")[rows, columns].copy()

    array = da.map_blocks(read, chunks=((100, 100), (3000,) * 3), meta=np.empty((0, 0), np.float32))
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None):
        found = MtCLM(y, array).fit_cv("l1", cv=3)
        close(found.predict(array), expected.predict(), 1e-6)
    close(found.params, expected.params, 1e-6)
    readers = set(map(int, (tmp_path / "readers").read_text().split()))
    assert (tmp_path / "lost").exists() and len(readers) >= 2 and os.getpid() not in readers
