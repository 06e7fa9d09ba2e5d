"""Reach a node over ESPHome's native API: each frame of the serial protocol calls an action."""

import asyncio
import base64
import contextlib
import logging
import threading
import time
from collections.abc import Coroutine
from functools import partial
from typing import Any, TypeVar

from kriglet.hil.addresses import WHERE_KEYS_GO, Address
from kriglet.hil.framing import Payload, unframe
from kriglet.hil.link import IDENTIFY, BaseLink
from kriglet.trainer.core.errors import DeviceError
from kriglet.trainer.tables.cells.names import listed

_ACTION_PREFIX = "kriglet_"
_CONNECT_SECONDS = 6.0  # to resolve the name, shake hands and list the actions
_SECONDS_TO_RECONNECT = 8.0  # in which a board can restart and join the network again

T = TypeVar("T")

# Its errors come back as exceptions, and need not also be printed.
logging.getLogger("aioesphomeapi").addHandler(logging.NullHandler())


class EsphomeLink(BaseLink):
    """Connects at the first request. If the connection drops, it connects and sends again."""

    payload_bytes = 600  # with its header, checksum and stuffing, within KG_FRAME_BYTES

    def __init__(self, device: str) -> None:
        self._address = Address.parse(device)
        super().__init__(device)
        try:
            import aioesphomeapi
        except ImportError:
            raise DeviceError(
                f"{device} needs aioesphomeapi. Run `pip install 'kriglet[esphome]'`."
            ) from None
        self._api = aioesphomeapi
        self._key, self._key_origin = self._address.key() or ("", "")
        self._client: Any = None
        self._action: Any = None
        self._ended: asyncio.Future[None] | None = None
        # A thread of its own answers the node's pings between requests, and works in a notebook.
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def close(self) -> None:
        if self._thread.is_alive():
            self._run(self._disconnect())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def greet(self, seconds: float | None = None) -> Payload:
        return self.request(IDENTIFY, work=seconds or 0)

    def _exchange(self, command: int, payload: bytes, seconds: float) -> bytes:
        text = base64.b64encode(self._next_frame(command, payload)).decode()
        answer = self._run(self._deliver(text, seconds))
        with contextlib.suppress(ValueError):
            message = unframe(base64.b64decode(answer).strip(b"\0"))
            if message and self._is_reply(message, command):
                return message
        raise DeviceError(
            f"{self.port} has an action named like kriglet's, which is not kriglet's."
        )

    def _run(self, work: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

    async def _deliver(self, text: str, seconds: float) -> str:
        # Send a frame and return the reply. Reconnect only to a node that has answered before.
        deadline = None
        while True:
            try:
                if self._action is None:
                    await asyncio.wait_for(self._connect(), _CONNECT_SECONDS)
                return await self._call(text, seconds)
            except (self._api.APIConnectionError, TimeoutError) as error:
                if not self._has_answered:
                    raise DeviceError(self._why_unreachable(error)) from None
                await self._disconnect()
                deadline = deadline or time.monotonic() + _SECONDS_TO_RECONNECT
                if time.monotonic() > deadline:
                    raise DeviceError(
                        f"{self.port} stopped answering. Check its power and its Wi-Fi signal, "
                        "and that it has not gone into deep sleep."
                    ) from None
                await asyncio.sleep(0.2)

    async def _call(self, text: str, seconds: float) -> str:
        """The client would wait out its whole timeout on a connection that has ended."""
        assert self._ended
        execute = partial(self._client.execute_service, return_response=False, timeout=seconds)
        call = asyncio.ensure_future(execute(self._action, {"frame": text}))
        try:
            await asyncio.wait([call, self._ended], return_when=asyncio.FIRST_COMPLETED)
            if not call.done():
                raise TimeoutError
            return str(call.result().error_message)  # The reply's frame travels in this field.
        finally:
            call.cancel()

    async def _connect(self) -> None:
        ended = self._ended = self._loop.create_future()

        async def on_stop(_expected: bool) -> None:
            if not ended.done():
                ended.set_result(None)

        # By default, the client would set the node's clock and time zone to this computer's.
        self._client = self._api.APIClient(
            self._address.host,
            self._address.port,
            client_info="kriglet",
            noise_psk=self._key or None,
            provide_time=False,
        )
        self._client.set_debug(False)
        await self._client.connect(on_stop, login=True, log_errors=False)
        _, actions = await self._client.list_entities_services()
        self._action = self._chosen(actions)

    async def _disconnect(self) -> None:
        client, self._client, self._action = self._client, None, None
        if client:
            with contextlib.suppress(self._api.APIConnectionError):
                await client.disconnect(force=True)

    def _chosen(self, actions: list[Any]) -> Any:  # the action of the addressed or only model
        models = {
            action.name.removeprefix(_ACTION_PREFIX): action
            for action in actions
            if action.name.startswith(_ACTION_PREFIX) and [a.name for a in action.args] == ["frame"]
        }
        if not models:
            raise DeviceError(
                f"{self.port} runs ESPHome without kriglet. Add the `kriglet:` block of the "
                "export's esphome folder to its YAML, and install it again."
            )
        wanted = self._address.model or (next(iter(models)) if len(models) == 1 else "")
        if wanted.lower() not in models:
            raise DeviceError(
                f"{self.port} has the models {listed(sorted(models))}. End its address with one, "
                f"as in /{min(models)}."
            )
        return models[wanted.lower()]

    def _why_unreachable(self, error: Exception) -> str:
        """The likely cause of a failed connection. It never quotes `error`, to keep the key out."""
        errors, name = self._api.core, self.port
        if isinstance(error, errors.RequiresEncryptionAPIError):
            return f"{name} needs its encryption key. {WHERE_KEYS_GO}"
        if isinstance(error, errors.InvalidEncryptionKeyAPIError):
            return f"{name} has another encryption key than {self._key_origin}. {WHERE_KEYS_GO}"
        if isinstance(error, errors.EncryptionPlaintextAPIError | errors.EncryptionHelloAPIError):
            return (
                f"{name} does not take up encryption, though {self._key_origin} gives a key. Put "
                "the key in the node's YAML, or do without it here."
            )
        if isinstance(error, errors.ResolveAPIError):
            return f"{name}: there is no host of that name. Check it, or give the IP address."
        if "Connect call failed" in str(error) or "refused" in str(error).lower():
            return (
                f"{name} takes no connection: the node is down, its YAML has no `api:`, or the "
                "address or port is wrong."
            )
        silences = TimeoutError | errors.TimeoutAPIError | errors.SocketAPIError
        if isinstance(error, silences) and not isinstance(error, errors.SocketClosedAPIError):
            return (
                f"{name} does not answer: the node is off, asleep or out of reach, its name is "
                "unknown, or something else listens on that port."
            )
        return (
            f"{name} does not speak ESPHome's API, or has no connection to spare. Check the port, "
            "which is usually 6053, and close any log viewer."
        )
