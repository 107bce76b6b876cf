import os

import pytest
from hypothesis import HealthCheck, settings
from tools import TESTS

import zoro

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_report_header():
    return f"zoro: built in {zoro.get_include()}, on {zoro.build_info()['acados_dir']}"


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Every run compiles each solver once, unless the caller offers a cache."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ.setdefault("ZORO_CACHE_DIR", str(shared / "cache"))
    os.environ["PATH"] = f"{TESTS / 'support'}{os.pathsep}{os.environ['PATH']}"
    os.environ.setdefault("CC", "quick-cc")
    # Preloaded sanitizers are for this process, not for the tools that it starts.
    os.environ.pop("LD_PRELOAD", None)
