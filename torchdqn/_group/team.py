"""Several processes that act as one node.

Only the first is on the network. When all have made a ``call``, the first does its work alone, as a node of
one process would, and the others wait. Whenever it comes to a method that is marked ``together``, they run
that method too. Within such a method, ``first`` does one thing on the first process alone and gives all its
result or its error. So membership, recovery and checkpoints know nothing of processes.
"""

import contextlib
import functools
import itertools
import logging
import os
import sys
import weakref
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from .._links.errors import DisagreementError, NetworkError
from .._links.world import World
from .team_links import TeamLinks

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

_RUN, _RESULT, _ERROR, _DATA, _NEWS = range(5)
_PLAIN = (bool, int, float, str, list, tuple, dict, Tensor)
_teams: dict[tuple[int, World], "Team"] = {}  # by process id, since a forked child inherits no links
_log = logging.getLogger("torchdqn")


class Member(Protocol):
    """An object that exists on every process, and has enrolled with its team."""

    team: "Team"


Owner = TypeVar("Owner", bound=Member)


class Team:
    """With one process, each method does the plain thing at no cost."""

    def __init__(self, world: World) -> None:
        self.world = world
        self.size, self.index = len(world.processes.ranks), world.processes.index
        self.is_first = self.index == 0
        self.is_solo = False  # this is the first process, and the others wait for it
        self._links: TeamLinks | None = None
        self._timeout = 0.0
        self._holders: set[object] = set()
        self._members: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self._numbers: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()
        self._count = itertools.count()
        self._common_error: BaseException | None = None

    @classmethod
    def of(cls, world: World) -> "Team":
        team = cls(world)
        return _teams.setdefault((os.getpid(), world), team) if team.size > 1 else team

    def enrol(self, member: Member) -> None:
        """Let it have ``together`` methods. All processes enrol theirs in the same order.

        If it has ``news()``, each call ends with the others' ``follow(news)``.
        """
        number = self._numbers[member] = next(self._count)
        self._members[number] = member

    def hold(self, holder: object) -> None:
        """Keep the links open between calls."""
        self._holders.add(holder)

    def release(self, holder: object, error: BaseException | None = None) -> None:
        """With an ``error`` that the others have not had, they are told of it."""
        self._holders.discard(holder)
        if self.is_solo:
            return
        if error is not None and not self.is_common(error):
            self._close(error)
        elif not self._holders:
            self._close()

    def is_common(self, error: BaseException) -> bool:
        """Whether all processes have raised this error in the same call, and so are still in step."""
        return error is self._common_error

    def call(
        self, name: str, work: Callable[[list[Any]], Result], value: Any = None, *, timeout: float
    ) -> Result:
        """The result of ``work`` on the first process, which is given each one's ``value``."""
        if self.size == 1 or self.is_solo:
            return work([value])

        def checked() -> Result:
            for index, (other, _) in enumerate(calls):
                if other != name:
                    raise DisagreementError(
                        f"the processes of {self.world.name(self.world.rank)} make different calls, process "
                        f"0 {name} and process {index} {other}: they act as one node, so make the same calls "
                        "and take equally many batches on all, as with a DistributedSampler"
                    )
            try:
                return work([each for _, each in calls])
            finally:
                if self._links is not None:
                    self._send([_NEWS, {n: m.news() for n, m in self._members.items() if hasattr(m, "news")}])

        self._timeout = timeout
        try:
            with self._in_step():
                self._links = self._links or TeamLinks(self.world, timeout)
                with self._links.attending():
                    calls = self.gather([name, value])
                    return self.first(checked)
        finally:
            if not self._holders:
                self._close()

    def first(self, work: Callable[[], Result]) -> Result:
        """The result of ``work`` on the first process. The others get it as plain data, on the CPU."""
        if self.size == 1 or self.is_solo:
            return work()
        if not self.is_first:
            return cast(Result, self._serve())
        try:
            with self._solo(True):
                result = work()
        except BaseException as error:
            if self._links is not None:
                self._send([_ERROR, _described(error)])
                self._common_error = error
            raise
        self._send([_RESULT, result])
        return result

    def alone(self, work: Callable[[], Result]) -> Result | None:
        """As ``first``, but the others get None."""
        results: list[Result] = []
        self.first(lambda: results.append(work()))
        return results[0] if results else None

    def gather(self, value: Any) -> list[Any]:
        """On the first process, each one's plain ``value``. The others get an empty list, and go on."""
        if self.size > 1 and not self.is_first:
            self._send([_DATA, value])
            return []
        return [value, *(self._receive(index)[1] for index in range(1, self.size))]

    def scatter(self, part: Callable[[int], Result]) -> Result:
        """``part(index)`` for each process, as the first makes it."""
        if self.size > 1 and not self.is_first:
            return cast(Result, self._serve())
        for index in range(1, self.size):
            self._send([_RESULT, part(index)], index)
        return part(0)

    def combined(self, value: Any, combine: Callable[[list[Any]], Result]) -> Result:
        """``combine`` of all processes' values, on each of them."""
        values = self.gather(value)
        return self.first(lambda: combine(values))

    def sum(self, tensor: Tensor) -> None:
        """Replace a contiguous tensor by the sum of all processes'."""
        if (group := self._group_for(tensor)) is not None:
            self._collective(lambda: dist.all_reduce(tensor, group=group))
        elif self.size > 1:
            tensor.copy_(self.combined(tensor.cpu(), lambda parts: functools.reduce(torch.add, parts)))

    def broadcast(self, tensor: Tensor) -> None:
        """Replace a contiguous tensor by the first process's."""
        if (group := self._group_for(tensor)) is not None:
            self._collective(lambda: dist.broadcast(tensor, self.world.processes.ranks[0], group))
        elif self.size > 1:
            tensor.copy_(self.first(tensor.cpu))

    @contextlib.contextmanager
    def without_the_others(self) -> Iterator[None]:
        """In the block, this process acts as if it were the only one."""
        size, self.size = self.size, 1
        try:
            yield
        finally:
            self.size = size

    def run_together(self, member: Member, work: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
        plain = [argument if isinstance(argument, _PLAIN) else None for argument in arguments]
        with self._in_step(), self._solo(False):
            self._send([_RUN, (self._numbers[member], work.__name__, plain)])
            return work(member, *arguments)

    def _serve(self) -> Any:
        """Do what the first process asks for, until it has a result."""
        while True:
            kind, content = self._receive(0)
            if kind == _RESULT:
                return content
            if kind == _ERROR:
                self._common_error = _rebuilt(*content)
                raise self._common_error
            if kind == _NEWS:
                for number in content.keys() & self._members.keys():
                    self._members[number].follow(content[number])
                continue
            number, name, arguments = content
            try:
                with _quiet(), torch.inference_mode(False), torch.no_grad():
                    getattr(self._members[number], name)(*arguments)
            except BaseException as error:
                if not self.is_common(error):  # else the first process decides what follows
                    raise

    def _group_for(self, tensor: Tensor) -> dist.ProcessGroup | None:
        """None if it cannot take this tensor, as NCCL's cannot with parameters that are offloaded."""
        if self.size == 1 or (group := self.world.processes.group) is None:
            return None
        return group if f"{tensor.device.type}:" in dist.get_backend_config(group) else None

    def _collective(self, work: Callable[[], object]) -> None:
        try:
            work()
        except RuntimeError as error:
            raise NetworkError(
                f"{self.world.name(self.world.rank)} has lost one of its processes: read their logs "
                f"({str(error).splitlines()[0]:.300})",
                self.world.rank,
            ) from error

    def _send(self, data: Any, index: int | None = None) -> None:
        with self._in_step():
            links = self._open_links()
            links.send(data, links.peers if index is None else [index])

    def _receive(self, index: int) -> Any:
        return self._open_links().receive(index, self._timeout)

    def _open_links(self) -> TeamLinks:
        if self._links is None:
            name = self.world.name(self.world.rank)
            raise NetworkError(f"the processes of {name} have parted after an error", self.world.rank)
        return self._links

    def _close(self, error: BaseException | None = None) -> None:
        links, self._links = self._links, None
        if links is not None:
            links.close(error)

    @contextlib.contextmanager
    def _in_step(self) -> Iterator[None]:
        """After an error of one process alone, none knows where the others are. A later call links anew."""
        try:
            yield
        except BaseException as error:
            if not self.is_common(error):
                self._close(error)
            raise

    @contextlib.contextmanager
    def _solo(self, is_solo: bool) -> Iterator[None]:
        self.is_solo = is_solo
        try:
            yield
        finally:
            self.is_solo = not is_solo


def together(
    method: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """When the first process calls this method alone, the others run it too.

    They get its arguments, which are positional, as far as those are plain data. In place of any other, such
    as a connection or a function, they get None.
    """

    @functools.wraps(method)
    def wrapper(member: Owner, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if not member.team.is_solo:
            return method(member, *arguments, **keywords)
        assert not keywords
        return member.team.run_together(member, method, arguments)

    return wrapper


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The first process logs for the node."""
    before, _log.disabled = _log.disabled, True
    try:
        yield
    finally:
        _log.disabled = before


def _described(error: BaseException) -> list[Any]:
    """By its nearest class of ours or of Python's."""
    kind = next(k for k in type(error).__mro__ if k.__module__.partition(".")[0] in ("torchdqn", "builtins"))
    kind = UnicodeError if issubclass(kind, UnicodeError) else kind
    fields = {name: value for name, value in vars(error).items() if isinstance(value, int | str | None)}
    return [kind.__module__, kind.__name__, str(error), fields]


def _rebuilt(module: str, name: str, text: str, fields: dict[str, Any]) -> BaseException:
    kind: type[BaseException] = getattr(sys.modules[module], name)
    error = kind.__new__(kind)
    error.args = (text,)
    vars(error).update(fields)
    return error
