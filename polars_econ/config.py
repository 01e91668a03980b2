"""Process-wide settings: the memory limit, the folder for spilled data, and the progress bar."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from polars_econ.errors import DataError, EconError, file_path, switch

_UNSET: Any = object()
#: The default limit, as a share of the memory that is free, and the least that it may be in bytes.
_DEFAULT_SHARE = 0.5
_LEAST_DEFAULT = 64 * 2**20
_LEAST_LIMIT = 1000
#: Assumed where the system does not tell.
_UNKNOWN_MEMORY = 8 * 2**30
#: A control group without a limit reports one larger than this.
_UNLIMITED = 2**60


class _CgroupFiles(NamedTuple):
    """Where one version of Linux's control groups keeps its account of memory."""

    mount: str
    limit: str
    usage: str
    #: The line of memory.stat that counts page cache which can be given back.
    reclaimable: str


_CGROUP_VERSIONS = (
    _CgroupFiles("", "memory.max", "memory.current", "inactive_file"),
    _CgroupFiles("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


@dataclass(frozen=True)
class Settings:
    memory_limit: int | None = None
    temp_dir: Path | None = None
    progress: bool | None = None


_current = Settings()


def settings() -> Settings:
    return _current


class Config:
    """Set options for the process, or for a ``with`` block.

    Parameters
    ----------
    memory_limit
        Bytes, or text such as ``"2GB"`` or ``"512MiB"``. Work past it is partitioned and spilled to disk.
        ``None``, the default, is half the memory available when a fit starts, container limits included.
    temp_dir
        Where spilled data go. ``None`` is the system's temporary folder.
    progress
        ``None`` shows a bar on a terminal or in a notebook once a fit passes two seconds,
        ``True`` shows it anywhere and ``False`` never.

    Raises
    ------
    EconError
        If the limit is not a size of at least 1KB, or the folder cannot be made.

    Examples
    --------
    >>> with pe.Config(memory_limit="2GB", progress=False):
    ...     grunfeld.econ.reg("inv ~ value").nobs
    200
    """

    def __init__(
        self,
        *,
        memory_limit: str | int | None = _UNSET,
        temp_dir: str | os.PathLike[str] | None = _UNSET,
        progress: bool | None = _UNSET,
    ) -> None:
        global _current
        changes: dict[str, Any] = {}
        if memory_limit is not _UNSET:
            changes["memory_limit"] = None if memory_limit is None else _parse_size(memory_limit)
        if temp_dir is not _UNSET:
            changes["temp_dir"] = None if temp_dir is None else _writable_folder(temp_dir)
        if progress is not _UNSET:
            changes["progress"] = None if progress is None else switch("progress", progress)
        self._before = _current
        _current = replace(_current, **changes)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        global _current
        _current = self._before

    @staticmethod
    def restore_defaults() -> None:
        """Undo every setting."""
        global _current
        _current = Settings()


def _parse_size(size: str | int) -> int:
    match = re.fullmatch(r"\s*(?P<count>\d+\.?\d*)\s*(?:(?P<prefix>[kmgt])(?P<binary>i?))?b?\s*", str(size).lower())
    if match:
        base = 1024 if match["binary"] else 1000
        power = "kmgt".index(match["prefix"]) + 1 if match["prefix"] else 0
        size_in_bytes = int(float(match["count"]) * base**power)
        if size_in_bytes >= _LEAST_LIMIT:
            return size_in_bytes
    raise EconError(f"memory_limit={size!r} is not a size of at least 1KB. Write it like '2GB' or '512MiB'.")


def _writable_folder(folder: str | os.PathLike[str]) -> Path:
    path = file_path("temp_dir", folder).expanduser().absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"temp_dir {str(path)!r} cannot be used ({error.strerror}). Name a writable folder.") from error
    return path


def memory_limit() -> int:
    """The configured limit, or a share of what this process could still get."""
    return _current.memory_limit or max(int(_DEFAULT_SHARE * available_memory()), _LEAST_DEFAULT)


def available_memory(proc: Path = Path("/proc"), cgroups: Path = Path("/sys/fs/cgroup")) -> int:
    """Free memory: the least of the machine's and of every control group this process is in."""
    free_kilobytes = _statistic(proc / "meminfo", "MemAvailable:")
    room = [free_kilobytes * 1024 if free_kilobytes else _physical_memory()]
    for group in _control_groups(proc):
        for files in _CGROUP_VERSIONS:
            folder = cgroups / files.mount / group
            limit = _text(folder / files.limit).strip()
            if limit.isdigit() and int(limit) < _UNLIMITED:
                used = int(_text(folder / files.usage) or 0) - _statistic(folder / "memory.stat", files.reclaimable)
                room.append(int(limit) - used)
    return min(room)


def _control_groups(proc: Path) -> set[Path]:
    """This process's groups and all their ancestors, relative to the root."""
    paths = {Path(line.rpartition(":")[2].strip("/")) for line in _text(proc / "self/cgroup").splitlines()}
    return {Path(), *paths, *(parent for path in paths for parent in path.parents)}


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return _UNKNOWN_MEMORY


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _statistic(path: Path, name: str) -> int:
    match = re.search(rf"^{name}\s+(\d+)", _text(path), re.MULTILINE)
    return int(match[1]) if match else 0
