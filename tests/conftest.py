import os

import pytest

# As the command line does: idle BLAS threads spin, and would starve the servers under test.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Compiles the kernels once, before any test's deadline and before the workers start."""
    if not hasattr(session.config, "workerinput") and not session.config.option.collectonly:
        from slicd.engine import warm_up

        warm_up()
