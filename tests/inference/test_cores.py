import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from crossde.inference import cores


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_blas_has_one_thread_under_a_pool_and_the_callers_number_after_it():
    with threadpool_limits(2, "blas"):
        first, second = cores.thread_pool(), cores.thread_pool()
        pool = first.__enter__()
        second.__enter__()
        assert pool.submit(blas_threads).result() == {1}
        first.__exit__(None, None, None)  # pools in different threads end in any order
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}


@pytest.mark.parametrize(
    ("granted", "files", "expected"),
    [
        ("", {}, 64),
        ("8", {"cpu.max": "max 100000\n"}, 8),
        ("8", {"cpu.max": "250000 100000\n"}, 3),
        ("junk", {"cpu/cpu.cfs_quota_us": "50000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 1),
        ("0", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_the_cores_are_the_least_that_was_granted(granted, files, expected, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_CONTROL_GROUP", tmp_path)
    monkeypatch.setattr(cores, "_GRANTS", [("SLURM_CPUS_PER_TASK",)])
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", granted)
    assert cores.available_cores() == expected


@pytest.mark.parametrize(("per_task", "expected"), [({}, 6), ({"SLURM_CPUS_PER_TASK": "2"}, 2)])
def test_slurms_cores_on_the_node_count_where_a_task_was_given_none(per_task, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(cores, "_CONTROL_GROUP", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("os.environ", {"SLURM_CPUS_ON_NODE": "6"} | per_task)
    assert cores.available_cores() == expected
