"""SOAP 1.2 over HTTP. `dssp.codec.soap` reads and writes the envelopes.

`server` answers the POSTs that the HTTP server hands it. `endpoint` is the client that a service
uses for a partner given by URL.
"""
