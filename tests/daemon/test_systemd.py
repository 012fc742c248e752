import os
import socket

import pytest

from slicd.daemon.systemd import notify, watchdog_period_s


def test_a_value_cannot_add_a_field_and_an_absent_systemd_is_survived(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        notify(STATUS="a\nSTOPPING=1", READY=1)
        assert systemd.recv(100) == b"STATUS=a STOPPING=1\nREADY=1"
    notify(READY=1)
    assert "cannot notify systemd" in caplog.text


@pytest.mark.parametrize(
    ("microseconds", "other_process", "period_s"),
    [("30000000", False, 30), ("30000000", True, None), ("0", False, None), ("soon", False, None)],
)
def test_the_watchdog_period(monkeypatch, microseconds, other_process, period_s):
    monkeypatch.setenv("WATCHDOG_USEC", microseconds)
    monkeypatch.setenv("WATCHDOG_PID", str(os.getpid() + other_process))
    assert watchdog_period_s() == period_s
