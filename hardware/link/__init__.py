"""What adapters share: a link, which is a thread that keeps one device connected.

A service (`services.py`) trades outputs and readings with its channel (`driver.py`), which the
link (`worker.py`) serves. In case the node dies or freezes (`freezes.py`), the link registers a
failsafe (`failsafe.py`), which another process carries out (`sentinel.py`).
"""
