import gc
import inspect
import os
import sys
from importlib import import_module
from pathlib import Path

import cloudpickle
import pytest
from hypothesis import settings

from fedcons.cli.main import run
from fedcons.network.spawn import warm_up
from tests.cli.launching.hosts import Hosts
from tests.commands import Ran
from tests.data.formats.in_process import reading_in_process
from tests.sharing import CALLERS, SharedAgents

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

#: What many tests' agents would otherwise each import for themselves, after the fork.
PRELOADED = [
    "fedcons.cli.check",
    "fedcons.cli.compare",
    "fedcons.cli.launching.site",
    "fedcons.cli.main",
    "fedcons.cli.train",
    "fedcons.data.formula.design",
    "fedcons.training.in_memory",
    "grpc._server",
    "matplotlib.backends.backend_agg",
    "matplotlib.figure",
    "pyarrow.pandas_compat",
    "pyreadstat",
    "pytest",  # its rewritten asserts need it
    "sklearn.datasets",
    "torch._dynamo",
    "torch.utils.serialization",
]


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_configure(config):
    config.addinivalue_line("markers", "fresh_agents: new processes, even under shared_agents")
    config.addinivalue_line("markers", "slow: runs only with --slow")
    config.addinivalue_line("markers", "slow_if(condition): slow for some of its parameters")
    config.addinivalue_line("markers", "slow_after_first: only its first case is a quick test")
    # Otherwise each forked agent starts OpenBLAS's threads, which spin, and then uses only one.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What collection imports stays to the end, so the garbage collector need never walk it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def is_slow(item):
    """A condition of `slow_if` is a lambda that takes some of the test's parameters by name."""
    for mark in item.iter_markers("slow_if"):
        (condition,) = mark.args
        names = inspect.signature(condition).parameters
        if condition(*(item.callspec.params[name] for name in names)):
            return True
    return item.get_closest_marker("slow") is not None


def pytest_collection_modifyitems(config, items):
    if not config.getoption("slow"):
        quick, slow, seen = [], [], set()
        for item in items:
            is_later = item.function in seen and item.get_closest_marker("slow_after_first")
            if is_later or is_slow(item):
                slow.append(item)
            else:
                quick.append(item)
                seen.add(item.function)
        config.hook.pytest_deselected(items=slow)
        items[:] = quick


@pytest.fixture(scope="session", autouse=True)
def _warm_agents():
    """One preloaded server for all tests, and test code sent by value so agents skip CVXPY."""
    warm_up(PRELOADED)
    for name, module in list(sys.modules.items()):
        if name.startswith("tests."):
            cloudpickle.register_pickle_by_value(module)


@pytest.fixture(scope="module")
def _agents_of_this_module():
    agents = SharedAgents()
    yield agents
    agents.end()


@pytest.fixture
def shared_agents(_agents_of_this_module, monkeypatch, request):
    """`spawn`, the estimators and the commands reuse the agents of this module's earlier tests.

    Mark a test `fresh_agents` if it is about faults or how processes start and end, or if it
    changes an agent's environment or modules. Without that mark, Stata, SPSS and SAS files are
    also read in no process of their own.
    """
    if request.node.get_closest_marker("fresh_agents"):
        yield
        return
    for module in [import_module(name) for name in CALLERS]:
        monkeypatch.setattr(module, "run_agents", _agents_of_this_module.run_agents)
    with reading_in_process():
        yield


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


@pytest.fixture(scope="session")
def heart(hospitals):
    files = ",".join(map(str, hospitals))
    return [f"data.files=[{files}]", "data.target=13", "data.positive=[1,2,3,4]"]


@pytest.fixture
def hosts():
    """Four hosts in network namespaces, whose firewalls pass only a ring and the rendezvous."""
    hosts = Hosts(4)
    if not hosts.allowed():
        pytest.skip("network namespaces need root, iproute2 and nftables")
    try:
        hosts.build()
        yield hosts
    finally:
        hosts.remove()


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    """Runs `fedcons ...` in an empty folder. The agents are real, the launcher is this process."""
    monkeypatch.chdir(tmp_path)

    def call(*words, status=0):
        capfd.readouterr()
        ran = Ran(run(list(map(str, words))), *capfd.readouterr())
        assert ran.status == status, ran.out + ran.err
        assert "Traceback" not in ran.err
        return ran

    return call


@pytest.fixture
def train(command, tmp_path):
    def call(*words, status=0):
        folder = tmp_path / f"run{len(list(tmp_path.glob('run*')))}"
        ran = command("train", *words, f"out={folder}", status=status)
        ran.folder = folder
        return ran

    return call
