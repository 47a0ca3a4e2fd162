"""SOAP 1.2 with no I/O: an `envelope`, and the `bodies`, `faults` and `notifications` in it."""
