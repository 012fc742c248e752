import asyncio
import json
import stat
from contextlib import AsyncExitStack

import pytest

from slicd.daemon.control import NotRunningError, ask, listening, only_running_folder
from slicd.errors import InputError


async def echo(request):
    if request.get("refuse"):
        raise InputError("no such name")
    return json.dumps(request)


def while_listening(folders, client):
    async def main():
        async with AsyncExitStack() as stack:
            for folder in folders:
                folder.mkdir(parents=True, exist_ok=True)
                await stack.enter_async_context(listening(folder, echo))
            return await asyncio.to_thread(client)

    return asyncio.run(main())


@pytest.mark.parametrize("depth", [0, 30])
def test_a_request_is_answered_however_long_the_path(tmp_path, depth):
    folder = tmp_path.joinpath(*["long-name"] * depth)
    assert while_listening([folder], lambda: ask(folder, {"name": "ü\n"})) == {"name": "ü\n"}
    with pytest.raises(NotRunningError):
        ask(folder, {})


def test_only_the_owner_may_connect_and_a_dead_daemons_socket_is_replaced(tmp_path):
    (tmp_path / "control.sock").touch()
    mode = while_listening([tmp_path], (tmp_path / "control.sock").stat).st_mode
    assert (stat.S_ISSOCK(mode), stat.S_IMODE(mode)) == (True, 0o600)


@pytest.mark.parametrize(
    ("request_", "why"),
    [({"refuse": 1}, "no such name"), ([], "JSON object"), ({"name": "x" * 70_000}, "longer")],
)
def test_a_refusal_reaches_the_caller(tmp_path, request_, why):
    with pytest.raises(InputError, match=why):
        while_listening([tmp_path], lambda: ask(tmp_path, request_))


def test_without_a_configuration_the_one_running_daemon_is_found(host):
    own, system = host / "xdg/slicd", host / "lib/slicd"
    assert while_listening([own], only_running_folder) == own
    assert while_listening([system], only_running_folder) == system
    with pytest.raises(InputError, match="name the configuration of one"):
        while_listening([own, system], only_running_folder)
    with pytest.raises(NotRunningError, match="no daemon is running"):
        only_running_folder()
