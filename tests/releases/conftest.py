import pytest

from releases.installations import COMMITS, TODAY, install


@pytest.fixture(scope="session", params=COMMITS)
def release(request):
    return install(request.param)


@pytest.fixture
def today():
    return TODAY


@pytest.fixture
def broken(tmp_path_factory):
    """Gives today's code with a promise broken on purpose, to show that a check notices."""
    return lambda old, new: TODAY.broken(tmp_path_factory.mktemp("broken"), old, new)
