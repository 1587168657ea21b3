import os
import sys
from pathlib import Path

import cloudpickle
import pytest
from hypothesis import settings

from fedcons.network.spawn import warm_up

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _warm_agents():
    """One preloaded server for all tests, and test code sent by value so agents skip CVXPY."""
    warm_up(["fedcons.training.agent", "torch._dynamo", "sklearn.datasets"])
    for name, module in list(sys.modules.items()):
        if name.startswith("tests."):
            cloudpickle.register_pickle_by_value(module)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("FEDCONS_TEST_DATA")
    if not folder or not Path(folder, "heart").is_dir():
        pytest.skip("FEDCONS_TEST_DATA does not name the folder of public data sets")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def hospitals(data):
    names = ["cleveland", "hungarian", "switzerland", "va"]
    return [data / "heart" / f"processed.{name}.data" for name in names]
