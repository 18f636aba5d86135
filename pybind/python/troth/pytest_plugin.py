"""The `troth_db` fixture. pytest finds it by itself once Troth is installed."""

import shutil
from collections.abc import Iterator

import pytest

import troth

__all__ = ["troth_db"]


@pytest.fixture
def troth_db(tmp_path_factory: pytest.TempPathFactory) -> Iterator[troth.Database]:
    """Give the test an empty embedded database, which is closed and deleted afterwards."""
    folder = tmp_path_factory.mktemp("troth")
    with troth.open(folder) as db:
        yield db
    shutil.rmtree(folder)
