"""Keeps a job's finished runs in a results file, and takes them up again."""

import contextlib
import io
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, TypeVar

import jax

from optax_adasgd import _warn, engine
from optax_adasgd.checkpoints._folder import Folder
from optax_adasgd.checkpoints._lock import locked
from optax_adasgd.checkpoints._side_file import (
    SideFile,
    delete_side_files,
    write_or_warn,
)
from optax_adasgd.checkpoints._verify import verify
from optax_adasgd.engine import Job, distributed
from optax_adasgd.results import files
from optax_adasgd.results.files import Content

_T = TypeVar("_T")

_SECONDS_BETWEEN_SAVES = 1.0
# If saves are slow, the work between them lasts so many times as long as one.
_WORK_PER_SAVE = 30


def _description(content: Content) -> dict[str, Any]:
    """Returns the settings that a checkpoint and a job must have in common."""
    settings = content.settings
    names = (
        "seed",
        "first_run",
        "oracle",
        "dtype",
        "stream",
        "steps",
        "higher_is_better",
    )
    return {
        "problem": [settings["problem"][key] for key in ("name", "dimension")],
        **{name: settings.get(name) for name in names},
        "record_at": content.steps.tolist(),
        "metrics": list(content.values),
    }


def _digests_are_comparable(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> bool:
    """Whether the same job would have had the same digest then and now."""
    now, then = ours["versions"], theirs["versions"]
    same = all(now[name] == then[name] for name in now.keys() & then.keys())
    return same and "digest" in theirs


def read_in_all(path: Path, parse: Callable[[IO[bytes], Path], _T]) -> _T | None:
    """Returns in every process what process 0 finds at `path`; None if nothing."""

    def parse_here() -> _T | None:
        # A folder, or a path that cannot be reached, fails in `check_writable`.
        if not os.access(path, os.F_OK) or path.is_dir():
            return None
        with files.reading(path) as file:
            return parse(file, path)

    if jax.process_count() == 1:
        return parse_here()
    raw = distributed.from_leader(
        lambda: b"" if parse_here() is None else path.read_bytes()
    )
    return parse(io.BytesIO(raw), path) if raw else None


def error_for_another_job(path: Path, reason: str) -> ValueError:
    """Returns the error for a file that is another job's."""
    return ValueError(
        f"checkpoint {str(path)!r} belongs to another job: {reason}. "
        "It is left as it is; choose another path, or delete it."
    )


def stored_metrics(checkpoint: files.PathLike | None) -> tuple[str, ...]:
    """Returns the names of a checkpoint's metrics; none if there is no file yet."""
    if checkpoint is None:
        return ()
    stored = read_in_all(files.as_path("checkpoint", checkpoint), files.parse)
    return () if stored is None else tuple(stored.values)


class _File:
    """The checkpoint of one job. Opening refuses a file that is plainly another's."""

    def __init__(self, path: Path, job: Job) -> None:
        self.path, self._job, ours = path, job, job.content()
        self._stored = stored = read_in_all(path, files.parse)
        self._saved_runs = 0 if stored is None else len(stored.diverged)
        if files.is_leader() and not self.is_complete:
            files.check_writable(path)
        if stored is None:
            return
        theirs = _description(stored)
        for name, value in _description(ours).items():
            if theirs[name] != value:
                raise self._refuse(f"its {name} is {theirs[name]!r}, not {value!r}")
        here, there = job.settings["platform"], stored.settings.get("platform")
        if there not in (None, here):
            raise self._refuse(
                f"its runs were made on a {there.upper()}, which rounds otherwise than "
                f"this {here.upper()}"
            )
        same = stored.settings.get("digest") == job.settings["digest"]
        if not same and _digests_are_comparable(ours.settings, stored.settings):
            raise self._refuse(
                "the problem, its data, the optimizer, the oracle or a metric "
                "has changed"
            )
        # A digest does not cover what a signature cannot describe, such as a callback.
        self._is_proven = same and job.traced.signature.complete and there is not None

    def _refuse(self, reason: str) -> ValueError:
        """Returns the error for a file that is another job's."""
        return error_for_another_job(self.path, reason)

    def resume(self) -> None:
        """Gives the job the stored runs, if the digest or a test vouches for them."""
        stored, self._stored = self._stored, None
        if stored is not None:
            if not self._is_proven:
                self._check_by_rerunning(stored)
            self._job.resume_from(stored)

    def _check_by_rerunning(self, stored: Content) -> None:
        """Refuses stored runs that the job would not make, and warns if in doubt."""
        verdict = verify(stored, self._job)
        if distributed.in_any_process(verdict == "different"):
            raise self._refuse(
                "its runs come out differently now, so the problem, optimizer, "
                "oracle, metrics or random stream have changed"
            )
        if verdict == "chaotic":
            _warn.warn(
                f"The runs in checkpoint {str(self.path)!r} agree with this job only "
                "as far as rounding allows. The training is chaotic, so repeating a "
                "run gives other numbers, and only the distributions were compared. "
                "The job resumes from the file, but a small change to the job could "
                "have gone undetected."
            )

    @property
    def is_complete(self) -> bool:
        """Whether the file holds all the runs that the job asks for."""
        return self._saved_runs >= self._job.request.runs

    def save(self) -> bool:
        """Writes the job's finished runs. Returns False if there are no new ones."""
        if (runs := self._job.finished) <= self._saved_runs:
            return False
        if write_or_warn(
            self.path, lambda: files.write(self.path, self._job.content())
        ):
            self._saved_runs = runs
        return True


class Checkpoints:
    """The checkpoints of the jobs of one call. Opening them compiles nothing.

    Args:
        paths: A file or None for each job.
        jobs: The jobs.
        base: The path that the names of their side files begin with.

    Raises:
        ValueError: If a file is damaged, unwritable or another job's.
    """

    def __init__(
        self, paths: Sequence[Path | None], jobs: Sequence[Job], base: Path | None
    ) -> None:
        pairs = zip(paths, jobs, strict=True)
        self._files = {job: _File(path, job) for path, job in pairs if path is not None}
        self._base, self._next_save = base, 0.0

    @property
    def are_complete(self) -> bool:
        """Whether the files hold all the runs that the jobs ask for."""
        return all(file.is_complete for file in self._files.values())

    def _save(self, jobs: Sequence[Job], now: bool) -> None:
        """Writes these jobs' finished runs, if that is due or with `now`."""
        if (began := time.monotonic()) >= self._next_save or now:
            written = [self._files[job].save() for job in jobs]
            if any(written) and not now:
                ended = time.monotonic()
                pause = _WORK_PER_SAVE * (ended - began)
                self._next_save = ended + max(_SECONDS_BETWEEN_SAVES, pause)

    def resume(self, group: Sequence[Job]) -> engine.Saving | None:
        """Gives a group's jobs their stored runs. Returns how it saves further ones."""
        if self._base is None:
            return None
        for job in group:
            self._files[job].resume()
        request = group[0].request
        described = [
            [job.settings["digest"] for job in group],
            list(group[0].traced.columns.items()),
            [request.runs, request.seed, request.first_run, request.horizons.tolist()],
        ]
        side = SideFile(self._base, group[0].traced, described)
        states = side.read() if any(job.remaining for job in group) else {}
        engine.rewind(group, states)

        def save(jobs: Sequence[Job], now: bool) -> None:
            self._save(jobs, now)
            # Jobs end in their order, so the last is the likeliest to be incomplete.
            if now and all(self._files[job].is_complete for job in reversed(group)):
                side.delete()

        return engine.Saving(save, side.write, states)


@contextlib.contextmanager
def opened(
    where: Sequence[Path | None] | Folder | None, jobs: Sequence[Job]
) -> Iterator[Checkpoints]:
    """Locks and opens the jobs' checkpoints. If all end, it deletes the side files.

    Args:
        where: A file for each job, a folder for all of them, or None.
        jobs: The jobs.
    """
    if isinstance(where, Folder):
        folder = None if where.path is None else files.as_path("checkpoint", where.path)
        lock, base = locked(folder, is_folder=True), folder and folder / where.stem
    else:
        base = where[0] if where else None
        lock = locked(base)
    with lock:
        if isinstance(where, Folder):
            where = where.files_for([job.settings for job in jobs])
        checkpoints = Checkpoints(where or [None] * len(jobs), jobs, base)
        yield checkpoints
        if base is not None and checkpoints.are_complete:
            delete_side_files(base)
