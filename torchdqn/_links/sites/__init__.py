"""Links between sites: gRPC with mutual TLS, over one port or none.

A frame goes from a wire (``transport``) through a pipe (``process``) to the sidecar, which numbers it
(``sidecar/session``) and writes it to a gRPC stream (``sidecar/rpc``).
"""

from .files import VARIABLE, load_site
from .site import Site
from .transport import SiteTransport

__all__ = ["VARIABLE", "Site", "SiteTransport", "load_site"]
