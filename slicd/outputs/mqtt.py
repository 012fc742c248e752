"""Keeps a connection to the broker and empties the outbox into it."""

import asyncio
import hashlib
import logging
import math
import random
import re
import socket
from contextlib import suppress

import aiomqtt

from slicd.config.settings import Mqtt
from slicd.errors import InputError
from slicd.outputs.login import read_login
from slicd.outputs.messages import status_message
from slicd.outputs.outbox import Letter, Outbox
from slicd.outputs.vitals import BrokerVitals

_IN_FLIGHT = 16  # messages awaiting acknowledgement
_FIRST_RETRY_S, _LAST_RETRY_S = 0.25, 10.0
_ECHO_WITHIN_S = 3.0
_FAREWELL_S = 0.5

log = logging.getLogger(__name__)

# paho logs each packet, and aiomqtt warns of every window of messages in flight.
_library_log = logging.getLogger(f"{__name__}.library")
_library_log.setLevel(logging.CRITICAL)


class Publisher:
    def __init__(self, settings: Mqtt, outbox: Outbox, instance: str) -> None:
        """`instance` tells this daemon from others on the host, and stays the same on restart."""
        self.settings = settings
        self._outbox = outbox
        # With a fixed identifier the broker ends our old connection, and sends its will, before
        # it accepts the new one. Brokers need only accept 23 characters.
        digest = hashlib.sha256(repr((socket.gethostname(), instance)).encode()).hexdigest()
        self._client_id = settings.client_id or f"slicd{digest[:18]}"
        self._online = Letter.of(status_message("online", settings.prefix))
        self._offline = Letter.of(status_message("offline", settings.prefix))
        self._posted, self._echoed = asyncio.Event(), asyncio.Event()
        self._connected = self._announcing = False
        self._detail = "connecting"
        self._connects = self._published = self._in_flight = 0

    def vitals(self) -> BrokerVitals:
        return BrokerVitals(
            connected=self._connected,
            detail=self._detail,
            confirmed=self._echoed.is_set(),
            connects=self._connects,
            published=self._published,
            queued=len(self._outbox),
            unsent_events=self._outbox.unsent_events,
            dropped_events=self._outbox.dropped_events,
        )

    def wake(self) -> None:
        """Call after putting something in the outbox."""
        self._posted.set()

    async def flush(self, timeout_s: float) -> None:
        deadline = asyncio.get_running_loop().time() + timeout_s
        while self._connected and (self._outbox or self._in_flight):
            if asyncio.get_running_loop().time() > deadline:
                return
            await asyncio.sleep(0.01)

    async def run(self) -> None:
        """Publish until cancelled, then say `offline`."""
        loop, delay_s = asyncio.get_running_loop(), _FIRST_RETRY_S
        while True:
            started, self._announcing = loop.time(), False
            try:
                await self._converse()
            except* (aiomqtt.MqttError, InputError, OSError, UnicodeError) as errors:
                detail = _describe(errors.exceptions[0], self._announcing)
                if detail != self._detail:
                    log.warning("broker %s: %s; trying again", self.settings.url, detail)
                self._detail = detail
            if loop.time() - started > 3 * _LAST_RETRY_S:
                delay_s = _FIRST_RETRY_S
            await asyncio.sleep(delay_s * random.uniform(0.7, 1))
            delay_s = min(2 * delay_s, _LAST_RETRY_S)

    async def _converse(self) -> None:
        login = await asyncio.to_thread(read_login, self.settings)
        # A new client each time: one that is used again enters its block though refused.
        async with aiomqtt.Client(
            login.host,
            login.port,
            identifier=self._client_id,
            username=self.settings.username,
            password=login.password,
            tls_context=login.tls,
            keepalive=math.ceil(self.settings.keepalive_s),
            timeout=min(2 * self.settings.keepalive_s, _LAST_RETRY_S),
            will=aiomqtt.Will(self._offline.topic, self._offline.payload, qos=1, retain=True),
            max_queued_incoming_messages=100,
            logger=_library_log,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        ) as client:
            log.info("connected to broker %s", self.settings.url)
            self._connected, self._detail = True, ""
            self._connects += 1
            self._outbox.rewind()
            try:
                async with asyncio.TaskGroup() as tasks:
                    # Tasks start in this order, and each writes its packet before it yields.
                    tasks.create_task(self._listen(client))
                    tasks.create_task(client.subscribe(self._online.topic, timeout=math.inf))
                    await tasks.create_task(self._announce(client))
                    for _ in range(_IN_FLIGHT):
                        tasks.create_task(self._send(client))
            finally:
                self._connected = False
                self._echoed.clear()
                # Leaving the block disconnects cleanly, and the broker then discards the will.
                with suppress(aiomqtt.MqttError, TimeoutError):
                    await _publish(client, self._offline, _FAREWELL_S)

    async def _announce(self, client: aiomqtt.Client) -> None:
        """Say `online` and expect it back: a publish that an ACL denies is acknowledged too.

        Some brokers then hang up, so no alarm event is risked before this has had time to show.
        """
        self._announcing = True
        await _publish(client, self._online, self._patience_s)
        try:
            async with asyncio.timeout(_ECHO_WITHIN_S):
                await self._echoed.wait()
        except TimeoutError:
            self._detail = (
                f"our message on {self._online.topic} did not come back: the broker's ACL denies "
                "reading that topic, or discards all that we publish"
            )
            log.warning("broker %s: %s", self.settings.url, self._detail)
        self._announcing = False

    async def _listen(self, client: aiomqtt.Client) -> None:
        """Raises as soon as the connection drops, which a waiting publish does not."""
        async for message in client.messages:
            if message.topic.value != self._online.topic or message.retain:
                continue
            if message.payload == self._online.payload:
                self._echoed.set()
                self._detail = ""
            elif message.payload == self._offline.payload:  # an older connection's will
                await _publish(client, self._online, self._patience_s)

    async def _send(self, client: aiomqtt.Client) -> None:
        # Nothing yields between taking a letter and handing it over, so the order is kept.
        while True:
            while (letter := self._outbox.take()) is None:
                self._posted.clear()
                await self._posted.wait()
            self._in_flight += 1
            try:
                await _publish(client, letter, self._patience_s)
            finally:
                self._in_flight -= 1
            self._outbox.acknowledge(letter)
            self._published += 1

    @property
    def _patience_s(self) -> float:
        return 2 * self.settings.keepalive_s


async def _publish(client: aiomqtt.Client, letter: Letter, timeout_s: float) -> None:
    async with asyncio.timeout(timeout_s):  # aiomqtt's own timeout costs a task for each message
        await client.publish(letter.topic, letter.payload, qos=1, retain=True, timeout=math.inf)


def _describe(error: BaseException, announcing: bool) -> str:
    if isinstance(error, TimeoutError) or "timed out" in str(error):
        return "no answer"
    if isinstance(error, aiomqtt.exceptions.MqttConnectError):
        return f"login refused ({error})"
    if announcing:
        return "it hung up on our first message; check that its ACL lets us write under the prefix"
    if "Disconnected" in str(error):
        return "connection lost"
    return re.sub(r"^\[Errno -?\d+\] ", "", str(error))  # aiomqtt keeps only an OSError's text
