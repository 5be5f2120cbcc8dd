"""Keeps a job's finished runs in a results file, and takes them up again."""

import contextlib
import io
import itertools
import math
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np

from optax_adasgd import _engine, _warn
from optax_adasgd._engine import Job, Keep, Origin, Request, Store, distributed
from optax_adasgd._engine.checkpoints import _kept, _side_file
from optax_adasgd._engine.checkpoints._lock import locked
from optax_adasgd._engine.checkpoints._verify import runs_repeat
from optax_adasgd.results import files
from optax_adasgd.results.files import Content, Settings

# names_job(index, settings): whether a file's settings name the job with that index.
_NamesJob: TypeAlias = Callable[[int, Settings], bool]


def _stored(folder: Path, stem: str) -> dict[int, Settings]:
    """Returns the settings in each checkpoint of the folder, by its number."""
    found = {}
    for path in folder.iterdir():
        match = re.fullmatch(rf"{stem}-(0|[1-9][0-9]*)\.npz", path.name)
        if match:
            found[int(match[1])] = files.read_settings(path)
    return dict(sorted(found.items()))


def _assign(
    jobs: Sequence[Settings], stored: dict[int, Settings], names_job: _NamesJob
) -> list[int]:
    """Returns a file number for each job: by digest, else by name, else a new one."""

    def has_digest(index: int, settings: Settings) -> bool:
        return all(settings.get(key) == jobs[index][key] for key in ("digest", "steps"))

    def has_both(index: int, settings: Settings) -> bool:
        return has_digest(index, settings) and names_job(index, settings)

    numbers: dict[int, int] = {}
    unclaimed = dict(stored)
    # A file that only names the job is given to it too, to be tested or refused.
    for matches in (has_both, has_digest, names_job):
        for index in range(len(jobs)):
            fitting = [n for n, found in unclaimed.items() if matches(index, found)]
            if fitting and index not in numbers:
                numbers[index] = index if index in fitting else fitting[0]
                del unclaimed[numbers[index]]
    free = (number for number in itertools.count() if number not in stored)
    return [numbers[i] if i in numbers else next(free) for i in range(len(jobs))]


class Folder(NamedTuple):
    """A folder of checkpoints that are named <stem>-<number>.npz.

    Attributes:
        path: The folder, which need not exist.
        stem: How the files' names begin.
        names_job: names_job(index, settings) tells whether a file's settings name the
            job with that index, whatever its digest.
    """

    path: Path
    stem: str
    names_job: _NamesJob

    @classmethod
    def at(
        cls, path: files.PathLike | None, stem: str, names_job: _NamesJob
    ) -> "Folder | None":
        """Returns the folder at a user's `checkpoint`, if they have passed one."""
        if path is None:
            return None
        return cls(files.as_path("checkpoint", path), stem, names_job)

    def files_for(self, jobs: Sequence[Settings]) -> list[Path]:
        """For each job's settings, returns the file that it has, or a new one."""
        numbers = distributed.from_leader(
            lambda: _assign(jobs, _stored(self.path, self.stem), self.names_job)
        )
        return [self.path / f"{self.stem}-{number}.npz" for number in numbers]


_T = TypeVar("_T")

_SECONDS_BETWEEN_SAVES = 1.0
# If saves are slow, the work between them lasts so many times as long as one.
_WORK_PER_SAVE = 30


def _description(content: Content) -> dict[str, Any]:
    """Returns the settings that a checkpoint and a job must have in common."""
    settings = content.settings
    names = "seed", "first_run", "oracle", "dtype", "stream", "higher_is_better"
    return {
        "problem": [settings["problem"][key] for key in ("name", "dimension")],
        "metrics": list(content.values),
        **{name: settings.get(name) for name in names},
    }


def has_same_digest(path: Path, ours: Settings, theirs: Settings) -> bool:
    """Compares a job's digest with a file's, given the settings of both.

    Raises:
        ValueError: If they differ, although the same code has made both.
    """
    if theirs.get("digest") == ours["digest"]:
        return True
    now = ours["versions"]
    then = theirs["versions"]
    if "source" in then and all(
        now.get(name, then[name]) == then[name] for name in then
    ):
        reason = (
            "the problem, its data, the optimizer, the oracle or a metric has changed"
        )
        if theirs["steps"] != ours["steps"]:
            reason += ", as a schedule does if it depends on the number of steps"
        raise error_for_another_job(path, reason)
    return False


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
        lambda: None if parse_here() is None else np.fromfile(path, np.uint8)
    )
    return None if raw is None else parse(io.BytesIO(raw.data), path)


def error_for_another_job(path: Path, reason: str) -> ValueError:
    """Returns the error for a file that is another job's."""
    return ValueError(
        f"checkpoint {str(path)!r} belongs to another job: {reason}. "
        "It is left as it is; choose another path, or delete it."
    )


def error_for_doubtful_job(path: Path, reason: str, settings: Settings) -> ValueError:
    """Returns the error for a file with these settings that may be another job's."""
    versions = ", ".join(f"{k} {v}" for k, v in settings["versions"].items())
    if "device_kind" in settings:
        versions += f", on {settings['device_kind']}"
    return ValueError(
        f"checkpoint {str(path)!r} may belong to another job: {reason}. Either the job "
        "has changed, or other libraries or another machine round differently, which "
        f"chaotic training magnifies. It was made with {versions}, and is left as it "
        "is. If you know that the job is the same, pass trust_checkpoint=True."
    )


def stored_metrics(checkpoint: files.PathLike | None) -> tuple[str, ...]:
    """Returns the names of a checkpoint's metrics; none if there is no file yet."""
    if checkpoint is None:
        return ()
    stored = read_in_all(files.as_path("checkpoint", checkpoint), files.parse)
    return () if stored is None else tuple(stored.values)


def _identity(job: Job) -> str:
    """Returns a hash of all that a job's tiles depend on, but for their runs."""
    return _side_file.hash_of([_kept.identity(job, job.request), job.keep.name])


class _File:
    """The checkpoint of one job. Opening refuses a file that is plainly another's."""

    def __init__(self, path: Path, job: Job) -> None:
        self.path = path
        self._job = job
        self._stored = read_in_all(path, files.parse)
        # The runs of this job in the file, and in the side file of kept states.
        self._saved_runs = 0
        self._kept_runs = 0
        # The file is replaced once the job has so many runs.
        self._runs_to_replace: float = 1
        if self._stored is not None:
            self._is_proven = self._check_job(self._stored)
            has_diverged = bool(self._stored.diverged.any())
            self._fit_steps(_kept.stored_request(job, self._stored), has_diverged)
        self._kept = _kept.kept_file(path, job, job.request)
        if files.is_leader() and self._saved_runs < job.request.runs:
            files.check_writable(path)

    def _check_job(self, stored: Content) -> bool:
        """Refuses another job's file. Returns whether it is proved to be this job's."""
        job = self._job
        ours = job.content()
        theirs = _description(stored)
        for name, value in _description(ours).items():
            if theirs[name] != value:
                raise self._refuse(f"its {name} is {theirs[name]!r}, not {value!r}")
        here = job.settings["platform"]
        there = stored.settings.get("platform")
        if there not in (None, here):
            raise self._refuse(
                f"its runs were made on a {there.upper()}, which rounds otherwise than "
                f"this {here.upper()}"
            )
        same = has_same_digest(self.path, ours.settings, stored.settings)
        # A digest does not cover what a signature cannot describe, such as a callback.
        is_same_job = same and job.traced.signature.complete
        # A CPU's kind is "cpu". Kinds of GPU differ in the precision of their products.
        kind = stored.settings.get("device_kind", there)
        return is_same_job and kind == job.settings["device_kind"]

    def _fit_steps(self, stored: Request, has_diverged: bool) -> None:
        """Prepares the job for a file with these runs, steps and horizons.

        `has_diverged` tells whether any run in the file has.
        """
        job = self._job
        asked = job.request
        keep = job.keep
        other_steps = f"its steps is {stored.steps}, not {asked.steps}"
        has_states = _kept.kept_file(self.path, job, stored).exists()
        if asked.steps == stored.steps:
            self._saved_runs = stored.runs
            self._runs_to_replace = stored.runs + 1
        elif asked.steps < stored.steps:
            if keep is Keep.NOTHING:
                raise self._refuse(other_steps)
            self._saved_runs = stored.runs
            self._runs_to_replace = math.inf
        else:
            if not has_states:
                raise self._refuse(
                    f"{other_steps}, and it has no states to go on from. simulate, "
                    "compare and sweep keep them with keep_models=True, unless the job "
                    "has a callback. tune cannot extend its runs to more steps"
                )
            if asked.runs < stored.runs:
                raise ValueError(
                    f"checkpoint {str(self.path)!r} has {stored.runs:,} runs, which "
                    f"take more steps together. So runs must be at least {stored.runs}."
                )
            self._runs_to_replace = stored.runs
        request = _kept.with_stored_horizons(self.path, job, stored)
        # A results file does not tell whether a run has diverged only at a horizon
        # that this call leaves out. The kept states do.
        needs_causes = has_diverged and len(request.horizons) > len(asked.horizons)
        # A checkpoint that keeps states does so for all further work. Until the results
        # file is replaced, only those states hold the new steps.
        needs_more = self._saved_runs < asked.runs
        if keep is Keep.NOTHING and has_states and (needs_more or needs_causes):
            keep = Keep.STATES
            _engine.check_models_fit([job.point], asked.runs, keep)
        if keep is Keep.NOTHING and needs_causes:
            raise ValueError(
                f"checkpoint {str(self.path)!r} has runs that diverged, perhaps only "
                "at a horizon that this call leaves out. Pass all of its horizons, as "
                f"record_at={stored.horizons.tolist()!r:.200}."
            )
        job.prepare(request, keep)

    def _refuse(self, reason: str) -> ValueError:
        """Returns the error for a file that is another job's."""
        return error_for_another_job(self.path, reason)

    def resume(self, is_trusted: bool) -> None:
        """Gives the job the stored runs, if the digest, a test or the user vouches."""
        job = self._job
        stored = self._stored
        self._stored = None
        if stored is None:
            return
        is_vouched_for = self._is_proven or is_trusted
        if not is_vouched_for and distributed.in_any_process(
            not runs_repeat(stored, job)
        ):
            reason = "its runs come out differently now"
            raise error_for_doubtful_job(self.path, reason, stored.settings)
        job.first_request = stored.settings["first_request"]
        if job.keep is Keep.NOTHING:
            job.resume_from(stored)
            return
        earlier = _kept.stored_request(job, stored)
        kept: Store | None = self._kept.read()
        if kept is not None:
            self._kept_runs = len(kept)
            job.receive(kept[: job.request.runs])
        elif self._kept.exists():
            if job.request.runs < earlier.runs:
                # The setup that wrote them can still use them, so a few new runs must
                # not take their place.
                self._kept_runs = earlier.runs
        elif earlier.steps >= job.request.steps:
            _warn.warn(
                f"The checkpoint {str(self.path)!r} has kept no models after "
                f"{job.request.steps:,} steps, so its runs start again."
            )
        if job.remaining and earlier.steps < job.request.steps:
            origin = _kept.kept_file(self.path, job, earlier).read()
            job.origin = None if origin is None else Origin(earlier.steps, origin)

    @property
    def is_complete(self) -> bool:
        """Whether the files hold all that the job asks for."""
        runs = self._job.request.runs
        if self._job.keep is Keep.NOTHING:
            return self._saved_runs >= runs
        return self._kept_runs >= runs

    def save(self) -> bool:
        """Writes the job's finished runs. Returns False if there are no new ones."""
        job = self._job
        runs = job.finished
        has_new_states = job.keep is Keep.STATES and runs > self._kept_runs
        if has_new_states and self._kept.write(job.store[:runs]):
            self._kept_runs = runs
        if runs < self._runs_to_replace:
            return has_new_states
        if _side_file.write_or_warn(
            self.path, lambda: files.write(self.path, job.content())
        ):
            self._saved_runs = runs
            self._runs_to_replace = runs + 1
        return True


class Checkpoints:
    """The checkpoints of the jobs of one call. Opening them compiles nothing.

    Args:
        paths: A file for each job.
        jobs: The jobs.
        base: The path that the names of their side files begin with.

    Raises:
        ValueError: If a file is damaged, unwritable or another job's.
    """

    def __init__(self, paths: Sequence[Path], jobs: Sequence[Job], base: Path) -> None:
        pairs = zip(paths, jobs, strict=True)
        self._files = {job: _File(path, job) for path, job in pairs}
        self._base = base
        self._next_save = 0.0

    def finished_runs(self) -> dict[str, int]:
        """By their identities, returns the runs of the jobs that are all on disk."""
        return {
            _identity(job): job.request.runs
            for job, file in self._files.items()
            if file.is_complete
        }

    def _save(self, jobs: Sequence[Job], now: bool) -> None:
        """Writes these jobs' finished runs, if that is due or with `now`."""
        began = time.monotonic()
        if began >= self._next_save or now:
            written = [self._files[job].save() for job in jobs]
            if any(written) and not now:
                ended = time.monotonic()
                pause = _WORK_PER_SAVE * (ended - began)
                self._next_save = ended + max(_SECONDS_BETWEEN_SAVES, pause)

    def resume(self, group: Sequence[Job], is_trusted: bool) -> _engine.Saving:
        """Gives a group's jobs their stored runs. Returns how it saves further ones."""
        for job in group:
            self._files[job].resume(is_trusted)
            self._files[job].save()  # A kill may have come between its two files.
        wanted = [(_identity(job), job.request.runs) for job in group]
        side = _side_file.under_way(self._base, group[0].traced, wanted)
        saved: _engine.SavedQueue | None = None
        if any(job.remaining for job in group):
            saved = side.read()
        if saved:
            saved.rewind(group)

        def save(jobs: Sequence[Job], now: bool) -> None:
            self._save(jobs, now)
            # Jobs end in their order, so the last is the likeliest to be incomplete.
            if now and all(self._files[job].is_complete for job in reversed(group)):
                side.delete()

        return _engine.Saving(save, side.write, saved)


@contextlib.contextmanager
def opened(
    where: Sequence[Path] | Folder | None, jobs: Sequence[Job]
) -> Iterator[Checkpoints | None]:
    """Locks and opens the jobs' checkpoints. At the end it deletes spent side files.

    Args:
        where: A file for each job, a folder for all of them, or None.
        jobs: The jobs.
    """
    if where is None:
        yield None
        return
    if isinstance(where, Folder):
        base = where.path / where.stem
        lock = locked(where.path, is_folder=True)
    else:
        base = where[0]
        lock = locked(base)
    with lock:
        if isinstance(where, Folder):
            where = where.files_for([job.settings for job in jobs])
        checkpoints = Checkpoints(where, jobs, base)
        yield checkpoints
        _side_file.delete_side_files(base, checkpoints.finished_runs())
