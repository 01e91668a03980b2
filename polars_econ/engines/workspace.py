"""How much memory one operation may use, and its temporary files."""

from __future__ import annotations

import shutil
import tempfile
import threading
import weakref
from contextlib import ExitStack
from functools import cached_property
from itertools import count
from pathlib import Path

from polars_econ.config import memory_limit, settings

# Shares of the memory limit. The rest is left for the engine's own buffers.
_KEPT_SHARE = 0.3
_WORKING_SHARE = 0.35
# Polars may hold every row of a grouping or a join's build side, in about this many bytes a value.
BYTES_PER_VALUE = 14
TYPICAL_COLUMNS = 12  # one partitioning serves every pass, so it is sized for a typical one
_LEAST_ROWS = 16  # in a step, however low the limit


class Workspace:
    """How much one operation may hold in memory, and a folder for the rest."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        self._serial = count()
        self._kept_bytes = 0
        #: The share of the limit that may stay in memory between steps.
        self.kept_share = _KEPT_SHARE
        self._folder: Path | None = None
        self._lock = threading.Lock()

    @cached_property
    def limit(self) -> int:
        return memory_limit()

    @property
    def working_bytes(self) -> float:
        """The most that one step may use while it runs."""
        return _WORKING_SHARE * self.limit

    def rows_that_fit(self, columns: int) -> int:
        """How many rows of this width one step may hold."""
        return max(int(self.working_bytes / (BYTES_PER_VALUE * max(columns, 2))), _LEAST_ROWS)

    @property
    def folder(self) -> Path:
        """Made on first use, and removed when the operation ends."""
        with self._lock:
            if self._folder is None:
                self._folder = Path(tempfile.mkdtemp(prefix="polars-econ-", dir=settings().temp_dir))
                self._cleanup.callback(shutil.rmtree, self._folder, ignore_errors=True)
        return self._folder

    def reserve(self, owner: object, size: float) -> bool:
        """Count `size` bytes as held until `owner` is collected, if they fit."""
        if self._kept_bytes + size > self.kept_share * self.limit:
            return False
        self._kept_bytes += int(size)
        weakref.finalize(owner, self._release, int(size))
        return True

    def new_file(self, owner: object, suffix: str) -> Path:
        """A path that is deleted with `owner`, or else when the operation ends."""
        path = self.folder / f"{next(self._serial)}{suffix}"
        weakref.finalize(owner, path.unlink, missing_ok=True)
        return path

    def _release(self, size: int) -> None:
        self._kept_bytes -= size
