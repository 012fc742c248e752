import pytest


@pytest.fixture
def host(tmp_path, monkeypatch):
    """Moves the usual state folders into a temporary one."""
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "xdg"))
    monkeypatch.setattr("slicd.daemon.folder.SYSTEM_STATE", tmp_path / "lib")
    return tmp_path
