from importlib.util import find_spec

import pytest

collect_ignore_glob = [] if find_spec("opacus") else ["test_*.py"]


@pytest.fixture(autouse=True, scope="package")
def noise_is_searched_for_once():
    """Otherwise each thread of the first run would search, before any had cached the answer."""
    from tests.privacy.runs import Site

    Site.of()
