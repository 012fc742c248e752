import pytest

from slicd.config.settings import Mqtt
from slicd.errors import InputError
from slicd.outputs.login import read_login


@pytest.mark.parametrize(
    "saved", [b" s3cr\xc3\xa9t", b" s3cr\xc3\xa9t\n", b"\xef\xbb\xbf s3cr\xc3\xa9t\r\n"]
)
def test_a_password_is_the_same_however_the_file_was_saved(tmp_path, saved):
    (tmp_path / "secret").write_bytes(saved)
    login = read_login(Mqtt(password_file=tmp_path / "secret"))
    assert login.password == " s3crét"
    assert "s3cr" not in repr(login)


@pytest.mark.parametrize(
    ("saved", "why"),
    [(None, "No such file"), (b"\n", "empty"), (b"s3cr\xe9t", "UTF-8"), (b"s3cr" * 20_000, "over")],
    ids=range(4),
)
def test_an_unusable_password_file_is_refused_without_quoting_it(tmp_path, saved, why):
    if saved:
        (tmp_path / "secret").write_bytes(saved)
    with pytest.raises(InputError, match=why) as refusal:
        read_login(Mqtt(password_file=tmp_path / "secret"))
    assert "s3cr" not in str(refusal.value)


def test_a_credential_needs_systemd(monkeypatch):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    with pytest.raises(InputError, match="LoadCredential"):
        read_login(Mqtt(password_credential="mqtt"))


def test_the_scheme_chooses_tls_and_the_port():
    plain, secure = read_login(Mqtt("mqtt://[::1]")), read_login(Mqtt("mqtts://localhost"))
    assert (plain.host, plain.port, plain.tls) == ("::1", 1883, None)
    assert (secure.port, secure.tls.check_hostname) == (8883, True)
