"""Where a site can be reached: a host and a port."""

import ipaddress
import re
from typing import NamedTuple

_FORM = re.compile(r"(?:\[(?P<bracketed>[^\]]+)\]|(?P<plain>[^:\[\]]+)):(?P<port>[0-9]{1,9})")
_HOST_NAME = re.compile(r"(?:[a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z_][a-z0-9_-]{0,62}\.?")


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Read ``host:port`` without looking the host up."""
        match = _FORM.fullmatch(text.strip().lower())
        if match is None:
            raise ValueError(
                f"{text!r:.80} is not an address: write HOST:PORT, such as lab.example.org:7000, "
                "or [2001:db8::1]:7000 for IPv6"
            )
        address = cls(match["bracketed"] or match["plain"], int(match["port"]))
        if not 1 <= address.port <= 65535:
            raise ValueError(f"{text!r:.80} has no valid port: choose one from 1 to 65535")
        if address.ip is None and (match["bracketed"] or not _HOST_NAME.fullmatch(address.host)):
            raise ValueError(f"{address.host!r:.80} is neither a host name nor an IP address: check it")
        return address

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        return self.host == "localhost" if self.ip is None else self.ip.is_loopback

    @property
    def default_listen(self) -> "Address":
        """Where a site with this address listens: on every interface, as a router may hold the address."""
        return self if self.is_loopback else Address("::" if ":" in self.host else "0.0.0.0", self.port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def role(address: Address | None, listen: Address | None) -> str:
    """How a site is reached, in words."""
    if listen is None:
        return "only dials out"
    return f"listens on {listen}" + ("" if address in (None, listen) else f" as {address}")
