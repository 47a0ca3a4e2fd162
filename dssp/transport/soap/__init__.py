"""SOAP 1.2 over HTTP. `dssp.codec.soap` reads and writes the envelopes.

`server` answers the POSTs that the HTTP server hands it. `endpoint` is the client that a service
uses for a partner given by URL.
"""

from ...codec.soap.faults import content_type
from .endpoint import SoapEndpoint
from .server import SoapServer

__all__ = ["SoapEndpoint", "SoapServer", "content_type"]
