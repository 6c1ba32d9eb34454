import os
from pathlib import Path

import jax
import pytest

from airig_jax._app.cli import cache
from airig_jax._app.cli.runtime import jax_session


@pytest.fixture
def folder(monkeypatch):
    monkeypatch.delenv("AIRIG_NO_CACHE")
    return cache.cache_folder()


def test_the_folder_is_private_and_can_be_turned_off(folder, tmp_path, monkeypatch):
    assert folder.is_relative_to(tmp_path.resolve())
    assert folder.stat().st_mode & 0o777 == 0o700
    monkeypatch.setenv("AIRIG_NO_CACHE", "1")
    assert cache.cache_folder() is None


@pytest.mark.parametrize("fault", ["mode", "parent", "owner", "file"])
def test_an_unsafe_folder_is_not_used(folder, fault, monkeypatch, capsys):
    if fault == "mode":
        folder.chmod(0o770)
    elif fault == "parent":
        folder.parent.chmod(0o777)
    elif fault == "owner":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    else:
        folder.rmdir()
        folder.touch()
    assert cache.cache_folder() is None
    assert "Not using the compilation cache" in capsys.readouterr().err


def test_old_and_empty_entries_are_removed(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    for age, size in enumerate([0, 10, 10, 10]):
        path = Path(folder, f"{age}-cache")
        path.write_bytes(bytes(size))
        os.utime(path, (100 - age, 100 - age))
    assert sorted(os.listdir(cache.cache_folder())) == ["1-cache", "2-cache"]


@pytest.mark.parametrize("wanted", [True, False])
def test_settings_are_put_back(folder, wanted):
    before = dict(jax.config.values)
    with jax_session(cache=wanted):
        during = jax.config.values["jax_compilation_cache_dir"]
    assert during == (before["jax_compilation_cache_dir"] or (str(folder) if wanted else None))
    assert jax.config.values == before
