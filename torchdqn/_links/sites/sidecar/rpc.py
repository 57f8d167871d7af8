"""Listening and dialling with gRPC. Both ends show a certificate, and it alone says which rank they are."""

import asyncio
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import grpc

from .neighbour import Neighbour, Refusal
from .protocol import identity
from .session import LARGEST_MESSAGE, TICK_SECONDS, Session

_SERVICE, _METHOD = "torchdqn.Site", "Link"
_ATTEMPT_SECONDS = 8
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_REFUSED = grpc.StatusCode.FAILED_PRECONDITION
_UNSETTLED = (grpc.ChannelConnectivity.IDLE, grpc.ChannelConnectivity.CONNECTING)

_LIMITS = [
    ("grpc.max_receive_message_length", LARGEST_MESSAGE),
    ("grpc.compression_enabled_algorithms_bitset", 1),  # none, so that no message can grow on arrival
]
_SERVER_OPTIONS = [
    *_LIMITS,
    ("grpc.so_reuseport", 0),  # or a second process would share the port in silence
    ("grpc.server_handshake_timeout_ms", 20_000),
    ("grpc.max_concurrent_streams", 4),
    ("grpc.max_connection_idle_ms", 60_000),
]
_CHANNEL_OPTIONS = [
    *_LIMITS,
    ("grpc.enable_http_proxy", 0),  # https_proxy is meant for the web
    ("grpc.use_local_subchannel_pool", 1),  # each attempt makes a new connection
    ("grpc.enable_retries", 0),
    ("grpc.service_config_disable_resolution", 1),
]
# Patterns in gRPC's error texts, and what they mean to a user.
_CAUSES = {
    "connection refused": "nothing listens at {}: the site has not started, or its port is not forwarded",
    "hostname verification|not in peer certificate": (
        "another site of this network answers at {}: check the addresses, and which file runs where"
    ),
    "certificate": "{} has a key of another network: use files from the same run of `torchdqn network`",
    "dns|resolv|lookup": "the host name in {} is unknown: check its spelling",
    "unreachable|no route": "there is no route to {}: check the address, and this machine's connection",
    "timed out|timeout": "{} does not answer: its machine is off, or a firewall drops the packets",
    "wrong_version|ssl_error": "another program than torchdqn answers at {}: check the port",
    "closed|reset|end of|broken pipe": "{} hangs up: no site is running behind that port",
}


async def listen(address: str, keys: Mapping[str, str], neighbours: Mapping[int, Neighbour]) -> Any:
    """Start a server, which runs while the result is kept. RuntimeError if the address cannot be had."""

    async def answer(_: object, call: Any) -> None:
        names = call.auth_context().get("x509_common_name")
        caller = next((n for n in neighbours.values() if names == [identity(n.rank).encode()]), None)
        if caller is None:
            await call.abort(
                _REFUSED, "it runs, but has not asked for this link (do all sites use one topology?)"
            )
            return
        try:
            session = caller.admit(await asyncio.wait_for(call.read(), _ATTEMPT_SECONDS))
        except TimeoutError:
            return
        except Refusal as refusal:
            caller.explain(str(refusal))
            await call.abort(_REFUSED, str(refusal))
            return
        await call.write(caller.greeting())
        await session.carry(call, dialled=False)

    server = grpc.aio.server(options=_SERVER_OPTIONS)
    methods = {_METHOD: grpc.stream_stream_rpc_method_handler(answer)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(_SERVICE, methods)])
    own = [(keys["key"].encode(), keys["certificate"].encode())]
    credentials = grpc.ssl_server_credentials(own, keys["authority"].encode(), require_client_auth=True)
    server.add_secure_port(address, credentials)
    await server.start()
    return server


async def keep_dialling(address: str, keys: Mapping[str, str], neighbour: Neighbour) -> None:
    """Dial whenever there is no working stream, whichever site dialled the last one."""
    credentials = grpc.ssl_channel_credentials(
        *(keys[k].encode() for k in ("authority", "key", "certificate"))
    )
    options = [*_CHANNEL_OPTIONS, ("grpc.ssl_target_name_override", identity(neighbour.rank))]
    new_channel = partial(grpc.aio.secure_channel, f"dns:///{address}", credentials, options)
    streams: set[asyncio.Task[None]] = set()
    pause = _FIRST_PAUSE
    while True:
        if neighbour.connected:
            pause = _FIRST_PAUSE
            await asyncio.sleep(TICK_SECONDS / 2)
            continue
        if (channel := await _first_to_answer(new_channel)) is None:
            neighbour.explain(_explain(TimeoutError(), address))
            continue
        if neighbour.connected:  # the old stream was only slow, or the neighbour has dialled
            await channel.close()
            continue
        call = channel.stream_stream(f"/{_SERVICE}/{_METHOD}")()
        try:
            session = await _greet(call, neighbour)
        except (Refusal, TimeoutError, grpc.RpcError) as error:
            neighbour.explain(_explain(error, address))
            await channel.close()
        else:
            stream = asyncio.create_task(_carry(session, call, channel))
            streams.add(stream)
            stream.add_done_callback(streams.discard)
        await asyncio.sleep(pause)
        pause = min(1.5 * pause, _LONGEST_PAUSE)


async def _first_to_answer(new_channel: Callable[[], Any]) -> Any:
    """A channel that has connected or failed, or None if nothing answers.

    Another attempt starts every second. One that was made during a cut may stay silent long after it, and
    one over a slow link must still get its time.
    """

    async def settle(channel: Any) -> None:
        while (state := channel.get_state(try_to_connect=True)) in _UNSETTLED:
            await channel.wait_for_state_change(state)

    attempts: dict[asyncio.Task[None], Any] = {}
    try:
        for _ in range(_ATTEMPT_SECONDS):
            channel = new_channel()
            attempts[asyncio.create_task(settle(channel))] = channel
            settled, _ = await asyncio.wait(attempts, timeout=1, return_when=asyncio.FIRST_COMPLETED)
            if settled:
                return attempts.pop(settled.pop())
        return None
    finally:
        for task, channel in attempts.items():
            task.cancel()
            await channel.close()


async def _greet(call: Any, neighbour: Neighbour) -> Session:
    async def exchange() -> Any:
        try:
            await call.write(neighbour.greeting())
        except (asyncio.InvalidStateError, grpc.RpcError):
            await call.code()  # the call has failed, and reading tells why
        return await call.read()

    return neighbour.admit(await asyncio.wait_for(exchange(), _ATTEMPT_SECONDS))


async def _carry(session: Session, call: Any, channel: Any) -> None:
    try:
        await session.carry(call, dialled=True)
    finally:
        await channel.close()


def _explain(error: Exception, address: str) -> str:
    if isinstance(error, Refusal):
        return str(error)
    details = str(error.details()) if isinstance(error, grpc.aio.AioRpcError) else "timed out"
    if isinstance(error, grpc.aio.AioRpcError) and error.code() == _REFUSED:
        return details
    for pattern, cause in _CAUSES.items():
        if re.search(pattern, details.replace(address, ""), re.IGNORECASE):
            return cause.format(address)
    return f"{address} cannot be reached ({details:.300})"
