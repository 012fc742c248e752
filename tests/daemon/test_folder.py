import pytest

from slicd.daemon import folder as module
from slicd.daemon.folder import claimed, default_folder, find_folder
from slicd.errors import InputError, SlicdError


def test_the_default_is_systemds_then_xdgs_then_the_homes(host, monkeypatch):
    assert default_folder() == host / "xdg/slicd"
    monkeypatch.setenv("XDG_STATE_HOME", "relative/and/so/ignored")
    monkeypatch.setenv("HOME", str(host))
    assert default_folder() == host / ".local/state/slicd"
    monkeypatch.setenv("STATE_DIRECTORY", f"{host}/first:{host}/second")
    assert default_folder() == host / "first"


def test_a_shell_finds_the_folder_that_systemd_gave_a_configuration(host):
    for instance in ("north", "south"):
        with claimed(module.SYSTEM_STATE / f"slicd-{instance}", host / f"{instance}.yaml"):
            pass
    assert find_folder(host / "x/../north.yaml", None) == module.SYSTEM_STATE / "slicd-north"
    assert find_folder(host / "north.yaml", host / "stated") == host / "stated"
    assert find_folder(host / "west.yaml", None) == default_folder()


def test_the_default_folder_is_not_taken_for_another_configurations(host):
    (host / "north.yaml").touch()
    with claimed(default_folder(), host / "north.yaml"):
        pass
    with pytest.raises(InputError, match=r"is of .*north"):
        find_folder(host / "south.yaml", None)
    (host / "north.yaml").rename(host / "south.yaml")
    assert find_folder(host / "south.yaml", None) == default_folder()


def test_a_folder_has_one_holder_at_a_time(tmp_path):
    with (
        claimed(tmp_path, tmp_path / "a.yaml"),
        pytest.raises(SlicdError, match="already running"),
        claimed(tmp_path, tmp_path / "b.yaml"),
    ):
        pass
    with claimed(tmp_path, tmp_path / "b.yaml"):
        pass


def test_a_file_in_the_folders_place_is_refused(tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(InputError, match="Set state_dir"), claimed(tmp_path / "state", tmp_path):
        pass
