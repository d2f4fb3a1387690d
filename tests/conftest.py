import gc
import os
import shutil
import tempfile

import pytest

from cmma.quality import suite
from cmma.tasks.support.environment import prepare_prefect
from helpers import analyze, source, unit_rows

# Before anything imports Prefect: the tests must never reach the user's own server or profile.
for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]
HOME = os.environ["PREFECT_HOME"] = tempfile.mkdtemp(prefix="cmma-test-prefect-")
prepare_prefect()
pytest.register_assert_rewrite("engine_checks", "moment_checks")
pytest_plugins = ["services"]
SERVICES = {"server", "browser", "cluster", "postgres", "demo"}
# The longest groups start first, so that no worker is left alone with one at the end.
LONG_GROUPS = ["demo", "server", "docs", "crashes", "bucket output"]
# The libraries hold a million objects, and the collector's default pace spends a twentieth of the run on them.
gc.set_threshold(50_000, 20, 100)


def pytest_unconfigure():
    shutil.rmtree(HOME, ignore_errors=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a server or the wheel run in one worker, so that it is made once.

    `make quick` leaves out the slow ones: those that need a service, and all but one case of each other test.
    """
    seen = set()
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        if (
            SERVICES & {*item.fixturenames, *(value for value in parameters if isinstance(value, str))}
            or (test := item.nodeid.partition("[")[0]) in seen
        ):
            item.add_marker(pytest.mark.slow)
        else:
            seen.add(test)
        for fixture, group in (("server", "server"), ("site", "demo")):
            if fixture in item.fixturenames and not group_of(item):
                item.add_marker(pytest.mark.xdist_group(group))
    items.sort(key=lambda item: [*LONG_GROUPS, group_of(item)].index(group_of(item)))


def group_of(item):
    return next((mark.args[0] for mark in item.iter_markers("xdist_group")), None)


@pytest.fixture(scope="session", autouse=True)
def each_expectation_once():
    """Great Expectations takes half of a small analysis, and most tests give it the same clean columns.

    So it sees each expectation on each distinct column once, and its answer is remembered.
    """
    real, answers = suite._failing_rows, {}

    def remembering(name, frame, checks):
        columns = [frame.get(check.expectation[1]["column"]) for check in checks]
        if any(column is None for column in columns):
            return real(name, frame, checks)
        keys = [
            (repr(check.expectation), str(column.dtype), repr(column.tolist()))
            for check, column in zip(checks, columns, strict=True)
        ]
        if new := {key: check for key, check in zip(keys, checks, strict=True) if key not in answers}:
            answers.update(zip(new, real(name, frame, list(new.values())), strict=True))
        return [answers[key] for key in keys]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(suite, "_failing_rows", remembering)
        yield


@pytest.fixture
def units():
    return unit_rows()


@pytest.fixture(scope="session")
def clean():
    """The result of `unit_rows()`, with its team as a covariate."""
    return analyze(source("units", unit_rows()), covariates=["team"])
