"""Capturing a traceback without touching the disk.

The `traceback` module checks and reads source files even when it is told not to look lines up.
Here it is given no frames, and they are filled in afterwards. Their source lines are then read
only when the result is formatted, which another thread can do.
"""

from collections.abc import Iterator
from itertools import islice
from traceback import FrameSummary, StackSummary, TracebackException
from types import TracebackType

_FRAME_BYTES = 256


def capture(error: BaseException, frames: TracebackType | None) -> tuple[TracebackException, int]:
    """A copy that keeps no frame alive, and about how many bytes it holds."""
    whole = TracebackException(type(error), error, frames, limit=0, compact=True)
    pending, size = [(whole, error, frames)], 0
    while pending:
        copy, error, frames = pending.pop()
        copy.stack = StackSummary(_summaries(frames))
        size += len(str(copy)) + _FRAME_BYTES * (len(copy.stack) + 1)
        related = [(copy.__cause__, error.__cause__), (copy.__context__, error.__context__)]
        if isinstance(error, BaseExceptionGroup):
            related += zip(copy.exceptions or (), error.exceptions, strict=False)
        pending += [
            (its_copy, other, other.__traceback__)
            for its_copy, other in related
            if its_copy is not None and other is not None
        ]
    return whole, size


def _summaries(frames: TracebackType | None) -> Iterator[FrameSummary]:
    while frames is not None:
        code = frames.tb_frame.f_code
        # There is one position for each instruction, and an instruction takes two bytes.
        positions = islice(code.co_positions(), max(frames.tb_lasti, 0) // 2, None)
        _, last_line, column, last_column = next(positions, (None,) * 4)
        yield FrameSummary(
            code.co_filename,
            frames.tb_lineno,
            code.co_name,
            lookup_line=False,
            end_lineno=last_line,
            colno=column,
            end_colno=last_column,
        )
        frames = frames.tb_next
