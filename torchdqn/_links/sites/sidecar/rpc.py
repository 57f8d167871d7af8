"""Listening and dialling with gRPC. Both ends show a certificate, and it alone says which rank they are."""

import asyncio
import contextlib
import re
import socket
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any
from urllib.parse import unquote

import grpc

from .diagnosis import diagnose
from .neighbour import NOT_ASKED, REMOVED, Neighbour, Neighbours, Refusal
from .protocol import identity
from .session import LARGEST_MESSAGE, TICK_SECONDS, Session

_SERVICE, _METHOD = "torchdqn.Site", "Link"
_ATTEMPT_SECONDS = 8
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_REFUSED = grpc.StatusCode.FAILED_PRECONDITION
_IDENTITY = re.compile(re.escape(identity(0)).replace("0", "([0-9]+)").encode())
_REFUSAL_OF_0_2_0 = "the two sites run different releases of torchdqn: install the same at both"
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
    ("grpc.use_local_subchannel_pool", 1),  # each attempt makes a new connection
    ("grpc.enable_retries", 0),
    ("grpc.service_config_disable_resolution", 1),
]


async def listen(address: str, own_host: str | None, keys: Mapping[str, str], neighbours: Neighbours) -> Any:
    """Start a server, which runs while the result is kept. RuntimeError if the address cannot be had."""

    async def answer(_: object, call: Any) -> None:
        if (name := _IDENTITY.fullmatch(b"".join(call.auth_context().get("x509_common_name", [])))) is None:
            return
        rank, origin = int(name[1]), unquote(call.peer().partition(":")[2])
        try:
            neighbours.require_not_removed(rank)
            greeting = neighbours.read(rank, await asyncio.wait_for(call.read(), _ATTEMPT_SECONDS))
            if (caller := neighbours.get(rank)) is None:
                if neighbours.gate.roster is not None:  # the caller may go by an older one
                    await call.write(neighbours.greeting())
                raise Refusal(NOT_ASKED)
            session = caller.admit(greeting, origin)
        except TimeoutError:
            return
        except Refusal as refusal:
            neighbours.refuse(rank, origin, refusal)
            await call.abort(_REFUSED, str(refusal))
            return
        await call.write(caller.greeting())
        await session.carry(call, dialled=False)

    server = grpc.aio.server(options=_SERVER_OPTIONS)
    methods = {_METHOD: grpc.stream_stream_rpc_method_handler(answer)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(_SERVICE, methods)])
    own = [(keys["key"].encode(), keys["certificate"].encode())]
    credentials = grpc.ssl_server_credentials(own, keys["authority"].encode(), require_client_auth=True)
    with _without_ipv6(address, own_host):
        server.add_secure_port(address, credentials)
    await server.start()
    return server


async def keep_dialling(
    address: str, proxy: str | None, keys: Mapping[str, str], neighbour: Neighbour
) -> None:
    """Dial whenever there is no working stream, whichever site dialled the last one."""
    credentials = grpc.ssl_channel_credentials(
        *(keys[k].encode() for k in ("authority", "key", "certificate"))
    )
    options = [*_CHANNEL_OPTIONS, ("grpc.ssl_target_name_override", identity(neighbour.rank))]
    # https_proxy is meant for the web, so only the site file can name a proxy.
    options += [("grpc.http_proxy", proxy)] if proxy else [("grpc.enable_http_proxy", 0)]
    new_channel = partial(grpc.aio.secure_channel, f"dns:///{address}", credentials, options)
    streams: set[asyncio.Task[None]] = set()
    pause = _FIRST_PAUSE
    while not neighbour.is_removed:
        if neighbour.connected:
            pause = _FIRST_PAUSE
            await asyncio.sleep(TICK_SECONDS / 2)
            continue
        if (channel := await _first_to_answer(new_channel)) is None:
            await _explain(TimeoutError(), address, proxy, neighbour)
            continue
        if neighbour.connected or neighbour.is_removed:  # the old stream was only slow, or it has dialled
            await channel.close()
            continue
        call = channel.stream_stream(f"/{_SERVICE}/{_METHOD}")()
        try:
            session = await _greet(call, address, neighbour)
        except (Refusal, TimeoutError, grpc.RpcError) as error:
            await _explain(error, address, proxy, neighbour)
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


async def _greet(call: Any, address: str, neighbour: Neighbour) -> Session:
    own, greeting = neighbour.own_process, neighbour.greeting()

    async def exchange() -> Any:
        try:
            await call.write(greeting)
        except (asyncio.InvalidStateError, grpc.RpcError):
            await call.code()  # the call has failed, and reading tells why
        return await call.read()

    reply = neighbour.all.read(neighbour.rank, await asyncio.wait_for(exchange(), _ATTEMPT_SECONDS))
    if reply.process is None or own != neighbour.own_process:  # or the link was reset meanwhile
        raise Refusal(NOT_ASKED)
    return neighbour.admit(reply, address)


async def _carry(session: Session, call: Any, channel: Any) -> None:
    async with channel:
        await session.carry(call, dialled=True)


async def _explain(error: Exception, address: str, proxy: str | None, neighbour: Neighbour) -> None:
    details = str(error.details()) if isinstance(error, grpc.aio.AioRpcError) else "timed out"
    if isinstance(error, Refusal):
        neighbour.all.refuse(neighbour.rank, address, error)
    elif details == _REFUSAL_OF_0_2_0:
        neighbour.explain(str(neighbour.all.other_release()))
    elif isinstance(error, grpc.aio.AioRpcError) and error.code() == _REFUSED:
        if details == REMOVED:
            neighbour.all.accept_removal(neighbour.rank)
        neighbour.explain(details, may_be_late=details == NOT_ASKED)
    else:
        neighbour.explain(*await asyncio.to_thread(diagnose, details, address, proxy))


@contextlib.contextmanager
def _without_ipv6(address: str, own_host: str | None) -> Iterator[None]:
    """gRPC takes 0.0.0.0 for every interface of both families, unless that port of IPv6 is taken.

    A site that the others can dial only over IPv6 keeps both, as its released file says 0.0.0.0 too.
    """
    host, _, port = address.rpartition(":")
    with contextlib.ExitStack() as stack:
        if host == "0.0.0.0" and not _has_only_ipv6(own_host):
            with contextlib.suppress(OSError):  # the machine has no IPv6, or the port is taken already
                stack.enter_context(socket.create_server(("::1", int(port)), family=socket.AF_INET6))
        yield


def _has_only_ipv6(host: str | None) -> bool:
    try:
        return host is not None and {entry[0] for entry in socket.getaddrinfo(host, None)} == {
            socket.AF_INET6
        }
    except OSError:
        return False
