import pytest

from support.release import released, working_tree
from support.release_runs import observe_run


@pytest.fixture(scope="session")
def release():
    return released()


@pytest.fixture(scope="session")
def tree():
    return working_tree()


@pytest.fixture(scope="session")
def release_run(release, tmp_path_factory):
    return observe_run(release, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="session")
def tree_run(tree, tmp_path_factory):
    return observe_run(tree, tmp_path_factory.mktemp("tree"))
