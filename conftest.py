"""Settings for all tests, doctests and notebooks."""

import os

import matplotlib
import pytest
from hypothesis import settings

from bilinear_lib import datasets

# Hypothesis also draws constants from whichever of our modules are loaded. With all of them loaded
# now, a test's examples do not depend on the tests that ran before it.
from bilinear_lib.logistic import mle  # noqa: F401

matplotlib.use("agg")
settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=25)
settings.register_profile(
    "search", deadline=None, database=None, max_examples=300, derandomize=False
)
settings.load_profile("quick")


def _without_data(reason):
    """Skip, unless this run has promised to supply the Spanish files."""
    if os.environ.get("BILINEAR_REQUIRE_DATA") == "1":
        pytest.fail(f"BILINEAR_REQUIRE_DATA=1 forbids skipping. {reason}", pytrace=False)
    pytest.skip(reason)


def pytest_runtest_setup(item):
    if item.path.suffix == ".ipynb":
        from tools.notebooks import missing_data

        if reason := missing_data(item.parent.nb):
            _without_data(reason)


@pytest.fixture(scope="session")
def spain():
    try:
        return datasets.load_spain()
    except datasets.DataUnavailableError as error:
        reason = str(error)
    _without_data(reason)
