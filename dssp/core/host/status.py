"""The statuses of a hosted service, and the steps between them.

starting    Its state is being loaded or its `on_start` runs. Requests wait.
running     It answers requests.
restarting  It has failed and will be started again, or its manifest has changed. Requests wait.
failed      It stays down. Its state can be read, and it can be dropped.
stopping    It is being dropped, or the node is stopping. Requests are refused.
stopped     It is gone.
"""

from collections.abc import Mapping
from typing import Literal

Status = Literal["starting", "running", "restarting", "failed", "stopping", "stopped"]

NEXT: Mapping[Status, tuple[Status, ...]] = {
    "starting": ("running", "restarting", "failed", "stopping", "stopped"),
    "running": ("restarting", "failed", "stopping"),
    "restarting": ("starting", "running", "failed", "stopping"),
    "failed": ("restarting", "stopping"),
    "stopping": ("stopped",),
    "stopped": (),
}
COMING_UP = ("starting", "restarting")
GOING_AWAY = ("stopping", "stopped")
