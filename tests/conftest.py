import gc
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

# These halve the time to compile. They slow a real fit, but not one of the tests' size.
QUICK_COMPILING = (
    "--xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true "
    "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
)


def xla_accepts(flags):
    """In another process, since a flag that XLA has dropped ends the one that uses it."""
    probe = [sys.executable, "-c", "import jax; jax.numpy.ones(2) + 1"]
    return subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True).returncode == 0


def pytest_configure(config):
    if "XLA_FLAGS" not in os.environ and xla_accepts(QUICK_COMPILING):
        os.environ["XLA_FLAGS"] = QUICK_COMPILING
    # Compiling a kernel takes far longer than running it, so workers and subprocesses share one cache.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="crossde-tests-")
        config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, on cores that the workers need
    os.environ["MPLBACKEND"] = "Agg"
    gc.set_threshold(100_000)  # as in the command: tracing makes many objects that live long


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def without_pictures():
    """For modules that save many fits and look at no report. Drawing one takes longer than a short fit."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("crossde.genes.views.report.embedded_image", lambda *_: {"svg": "", "width": 1})
        yield


@pytest.fixture(scope="session")
def open_page():
    """Opens a file in headless Chromium. A script error or any request for another file fails the test."""
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if chromium is None:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])

        @contextmanager
        def opened(path):
            page, problems = browser.new_page(offline=True), []
            page.on("pageerror", lambda error: problems.append(error))
            page.on(
                "request", lambda asked: asked.url.startswith(("data:", path.as_uri())) or problems.append(asked.url)
            )
            page.goto(path.as_uri())
            yield page
            assert problems == []
            page.close()

        yield opened


@pytest.fixture(scope="session")
def small_fit():
    import crossde
    from tests.helpers import small_studies

    return crossde.fit(small_studies(), progress=False)
