import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")

# See `seeds.examples`.
settings.register_profile(
    "seeded", max_examples=100, derandomize=True, deadline=None, database=None
)
settings.register_profile(
    "fresh", settings.get_profile("seeded"), max_examples=1000, derandomize=False
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Fill the cache before the workers start, or each of them would compile every kernel."""
    if getattr(session.config.option, "numprocesses", None):
        import gsf

        gsf.warm_up()


@pytest.fixture(autouse=True, scope="session")
def compiled_kernels():
    """Compile each kernel at its first call. `test_cold_start` is where they are interpreted."""
    from gsf.kernels.compiler.patience import NONE, patience

    with patience(NONE):
        yield


@pytest.fixture
def recorded_logs():
    """The folder of recorded range logs, which the repository does not hold."""
    folder = Path(os.environ.get("GSF_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "plaza1.csv").exists():
        pytest.skip("no recorded logs: set GSF_DATA to their folder")
    return folder


@pytest.fixture(autouse=True)
def one_copy_of_each_kernel():
    """An argument of another type or layout would make a user wait for a second compile."""
    from gsf import kernels

    def extra_copies():
        loaded = {name: vars(kernels)[name] for name in kernels.NAMES if name in vars(kernels)}
        return {(name, s) for name, k in loaded.items() for s in getattr(k, "signatures", [])[1:]}

    before = extra_copies()
    yield
    assert extra_copies() == before
