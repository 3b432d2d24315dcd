"""How many cores this process may use, and threads that do not fight over them."""

import math
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from threadpoolctl import threadpool_limits

# Schedulers that grant cores without always binding the job to them: SLURM, Grid Engine, PBS and LSF.
# Of one scheduler's variables, the first that is set counts.
_GRANTS = (("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"), ("NSLOTS",), ("PBS_NUM_PPN",), ("LSB_DJOB_NUMPROC",))
_CONTROL_GROUP = Path("/sys/fs/cgroup")


def available_cores() -> int:
    """The number of cores: the least that the process's affinity, a scheduler or a container's quota allows."""
    bound = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores for cores in (bound, *map(_cores_granted, _GRANTS), _cores_of_quota()) if cores > 0)


def _cores_granted(variables: tuple[str, ...]) -> int:
    return next((int(os.environ[name]) for name in variables if os.environ.get(name, "").isdecimal()), 0)


def _cores_of_quota() -> int:
    """The cores that a container's quota buys, or 0 if there is none.

    The files are those of version 2 of Linux's control groups, then of version 1.
    """
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            quota, period = " ".join((_CONTROL_GROUP / name).read_text() for name in names).split()
            return max(math.ceil(int(quota) / int(period)), 0)
        except (OSError, ValueError):
            continue
    return 0


class _ProcessWide:
    """A setting of the whole process. Of threads that overlap, the first makes it and the last undoes it."""

    def __init__(self, setting: Callable[[], AbstractContextManager]) -> None:
        self.setting, self.made, self.lock, self.users = setting, ExitStack(), threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.made.enter_context(self.setting())
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.made.close()


one_blas_thread = _ProcessWide(lambda: threadpool_limits(1, "blas"))
# pandas and Matplotlib change the filters for moments. Threads that overlap in that would restore each other's changes.
same_warning_filters = _ProcessWide(warnings.catch_warnings)


@contextmanager
def thread_pool(most: int | None = None, initializer: Callable | None = None) -> Iterator[ThreadPoolExecutor]:
    """A thread for each core. BLAS gets one thread meanwhile, since its others would spin on the same cores."""
    cores = available_cores()
    with one_blas_thread, ThreadPoolExecutor(min(most or cores, cores), initializer=initializer) as pool:
        yield pool
