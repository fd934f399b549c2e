"""Sets the environment of every test, and provides a lab in which a tiny study has run."""

import gc
import os
import shutil
import sys
from importlib import import_module

import pytest
from helpers import TINY, run_cli, write_spec
from hypothesis import settings

from reprolab.base.machine import ONE_THREAD_ENVIRONMENT, collect_garbage_rarely

os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", DVC_NO_ANALYTICS="1", REPROLAB_WORKERS="1")
os.environ.update(ONE_THREAD_ENVIRONMENT, ORT_DISABLE_TELEMETRY="1")
os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
os.environ.update(GIT_AUTHOR_NAME="test", GIT_AUTHOR_EMAIL="test@example.invalid")
os.environ.update(GIT_COMMITTER_NAME="test", GIT_COMMITTER_EMAIL="test@example.invalid")
# Without bytecode, each of the many processes that tests start would compile reprolab again.
for name in ("MLFLOW_TRACKING_URI", "REPROLAB_SCHEDULER", "PYTHONDONTWRITEBYTECODE"):
    os.environ.pop(name, None)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=100
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the garbage collector the libraries' objects, which it would scan again and again."""
    for name in ("lightning", "matplotlib.figure", "mlflow.pyfunc"):
        import_module(name)
    gc.freeze()
    collect_garbage_rarely()


@pytest.fixture(scope="session")
def finished_lab(tmp_path_factory):
    """A lab in which the tiny study has run, in one process. Tests copy it before changing it."""
    lab = tmp_path_factory.mktemp("finished") / "mön lab"
    write_spec(lab / "specs" / "tiny.yaml", TINY)
    assert run_cli(lab, "run", "specs/tiny.yaml").status == 0
    return lab


@pytest.fixture
def lab(finished_lab, tmp_path):
    """A copy of the finished lab that a test may change."""
    return shutil.copytree(finished_lab, tmp_path / "lab")


@pytest.fixture
def browser_page():
    """A page of a real Chromium, driven by Playwright. It is closed after the test."""
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if not executable:
        pytest.skip("chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        # The browser needs no network beyond loopback, so no other name is resolved.
        local_only = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1"
        browser = playwright.chromium.launch(executable_path=executable, args=[local_only])
        yield browser.new_page(viewport={"width": 1400, "height": 900})
        browser.close()
