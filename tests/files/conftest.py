import itertools

import pytest


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Save text or bytes under a name that says nothing of the format."""
    folder, numbers = tmp_path_factory.mktemp("files"), itertools.count()

    def save(content):
        path = folder / f"data{next(numbers)}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
