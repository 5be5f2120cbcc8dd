"""The side files of a checkpoint, which hold the states of runs.

An `.under-way` file holds the unfinished runs of one call. A `.kept-N` file, of the
same format, holds the runs that have finished N steps; see `_kept.py`.
"""

import contextlib
import glob
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from optax_adasgd import _engine, _warn
from optax_adasgd._engine import distributed
from optax_adasgd._engine.checkpoints._lock import short_name
from optax_adasgd.results import files

_KIND = "under_way"


def hidden_from_digest(traced: _engine.Traced) -> str | None:
    """Names the operations whose effect on the runs no digest covers, if any."""
    return ", ".join(sorted(traced.signature.hidden)) or None


def write_or_warn(path: Path, write: Callable[[], None]) -> bool:
    """Calls `write()` in process 0. A full disk must not cost a job its results."""
    try:
        if files.is_leader():
            write()
    except ValueError as error:
        if not isinstance(error.__cause__, OSError):
            raise
        _warn.warn(
            f"Cannot write the checkpoint {str(path)!r}: {error.__cause__.strerror}. "
            "The job continues and returns its results, but they are not all on disk."
        )
        return False
    return True


def hash_of(description: Any) -> str:
    """Returns a hash of something in JSON's types."""
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()


def delete_side_files(base: Path, finished: Mapping[str, int]) -> None:
    """Deletes those `.under-way` files of a checkpoint whose runs are all finished.

    Args:
        base: The checkpoint's path.
        finished: As `wanted` in `SideFile`, the runs that the checkpoint holds.
    """
    if not files.is_leader():
        return
    names = f"{glob.escape(short_name(base))}.????????.under-way"
    files.delete_leftovers(base.parent, names)
    for path in base.parent.glob(names):
        with contextlib.suppress(OSError, ValueError):
            wanted = files.read_archive(path, _KIND, lambda header, _: header["wanted"])
            if all(finished.get(job, 0) >= runs for job, runs in wanted):
                path.unlink()


def under_way(
    base: Path, traced: _engine.Traced, wanted: Sequence[tuple[str, int]]
) -> "SideFile":
    """Returns the side file for a call's unfinished tasks, beside the path `base`."""
    # Another call gets another name, and leaves this file alone.
    name = f"{short_name(base)}.{hash_of(wanted)[:8]}.under-way"
    return SideFile(base.parent / name, traced, wanted, "unfinished runs")


class SideFile:
    """The states of some runs, in a file beside their checkpoint.

    Args:
        path: The file.
        traced: What one run does.
        wanted: For each job whose runs it keeps, a hash of all that they depend on but
            their number, and that number.
        contents: What warnings call those runs.
    """

    def __init__(
        self,
        path: Path,
        traced: _engine.Traced,
        wanted: Sequence[tuple[str, int]],
        contents: str,
    ) -> None:
        self._path = path
        self._wanted = wanted
        self._contents = contents
        self._job = hash_of(wanted)
        self._hidden = hidden_from_digest(traced)
        self._setup = {
            "device_kind": traced.metadata["device_kind"],
            "OPTAX_ADASGD_PLAIN": _engine.is_plain(),
            **_engine.versions(),
        }

    def _parse(self, header: Mapping[str, Any], archive: Any) -> Any:
        """Returns the states in an open file, or raises why they cannot be used."""
        if header["job"] != self._job:
            raise files.WrongFileError("is another job's.")
        for name, then in header["setup"].items():
            now = self._setup.get(name, then)
            if now != then:
                raise files.WrongFileError(
                    f"has {name} {then}, and this job has {now}."
                )
        arrays = [archive[f"array_{index}"] for index in range(header["arrays"])]
        return _engine.unpack(arrays)

    def _read_here(self) -> Any:
        """Returns the states in the file. If it is of no use, that is a warning."""
        files.delete_leftovers(self._path.parent, glob.escape(self._path.name))
        if self._hidden or not self._path.exists():
            return None
        try:
            return files.read_archive(self._path, _KIND, self._parse)
        except ValueError as error:
            _warn.warn(f"The checkpoint's {self._contents} start again: {error}")
            return None

    def exists(self) -> bool:
        """Whether process 0 finds the file."""
        return distributed.from_leader(self._path.exists)

    def read(self) -> Any:
        """Returns in every process the states that process 0 finds; None if none."""
        return distributed.from_leader(self._read_here)

    def write(self, states: Any) -> bool:
        """Replaces the file by one with these states. Returns False if it cannot."""
        if self._hidden:
            _warn.warn(
                "The checkpoint keeps only finished runs of this job, without their "
                f"states, so its {self._contents} would start again. The job has "
                f"operations that hold Python objects ({self._hidden}), and a change "
                "to those could not be detected on resuming. For Equinox and Diffrax, "
                "the environment variable EQX_ON_ERROR=nan removes their callbacks."
            )
            return False
        arrays = _engine.pack(states)
        header = {
            "job": self._job,
            "wanted": self._wanted,
            "setup": self._setup,
            "arrays": len(arrays),
        }
        named = {f"array_{index}": array for index, array in enumerate(arrays)}
        return write_or_warn(
            self._path, lambda: files.write_archive(self._path, _KIND, header, named)
        )

    def delete(self) -> None:
        """Deletes the file, once the checkpoint holds all of its runs."""
        if files.is_leader():
            with contextlib.suppress(OSError):
                self._path.unlink()
