"""Manifests: the TOML or XML files that say which services to run, and how they are wired.

1. Read: `files` and `syntax` parse a file, `xml_reader` turns the XML form into the TOML form's
   tables, and `tables` checks those against `keys`.
2. Compose: `compose` joins files and includes into one `model.Entry` for each service.
3. Check: `plan` finds each one's class (`catalogue`), partners (`mrds`, `wiring`) and state
   (`initial`). Every mistake goes into `problems` with its file and line. Nothing starts.
4. Launch: `launching` starts the `Plan` on a node, and applies edits to it.
"""

from dssp.manifest.launching import launch, relaunch
from dssp.manifest.plan import Plan, check, load

__all__ = ["Plan", "check", "launch", "load", "relaunch"]
