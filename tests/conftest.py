import logging
import os
import tempfile
from pathlib import Path

import jax
import pytest

from jaxde.backend.compile import LOG
from jaxde.runtime import placement

jax.config.update("jax_enable_x64", True)

SHARED = Path(__file__).parents[2] / "shared"


def set_for_all(name, value):
    """A setting of JAX's, here and in child processes."""
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


def spare_llvm():
    """Most of a quick test's time would go on optimising programs that run for a millisecond."""
    set_for_all("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def pytest_configure(config):
    """Compiled programs are shared among the workers and child processes of one test run."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share a GPU
    if not all("gpu" in Path(given).parts for given in config.args):
        set_for_all("jax_platforms", "cpu")  # the other tests hold results to a CPU's last bit
        is_quick = config.option.markexpr == "not slow"
        if is_quick and "JAX_DISABLE_MOST_OPTIMIZATIONS" not in os.environ:
            spare_llvm()
    if "JAXDE_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXDE_TEST_CACHE"] = folder.name
    os.environ["JAXDE_CACHE"] = os.environ["JAXDE_TEST_CACHE"]  # and never the user's own
    set_for_all("jax_compilation_cache_dir", os.environ["JAXDE_TEST_CACHE"])
    set_for_all("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout. CI must have it."""
    if not SHARED.is_dir() and not os.environ.get("CI"):
        pytest.skip("the reference data in ../shared is not here")
    return SHARED


@pytest.fixture
def compilations():
    """A list that gains an entry for each compilation."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def placements(monkeypatch):
    """A list that gains the placement of each search."""
    seen, choose = [], placement.choose
    monkeypatch.setattr(placement, "choose", lambda *a: seen.append(choose(*a)) or seen[-1])
    return seen


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """Thousands of live kernels would exhaust the memory maps that Linux gives a process."""
    yield
    jax.clear_caches()


@pytest.fixture
def cluster(tmp_path):
    """A client of two Dask worker processes on loopback."""
    from distributed import Client, LocalCluster

    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(
            host="127.0.0.1", n_workers=2, threads_per_worker=1, local_directory=tmp_path, **quiet
        ) as local,
        Client(local) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def fallbacks():
    """The tricks that were given up, which would hide a fault of ours unless a test means it."""
    given_up = []
    handler = logging.Handler()
    handler.emit = lambda record: given_up.append(record.getMessage())
    LOG.setLevel(logging.INFO)
    LOG.addHandler(handler)
    yield given_up
    LOG.removeHandler(handler)
    assert not given_up
