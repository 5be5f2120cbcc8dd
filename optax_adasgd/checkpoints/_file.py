"""Keeps a job's finished runs in a results file, and takes them up again."""

import io
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from optax_adasgd import _warn
from optax_adasgd.checkpoints._folder import Folder
from optax_adasgd.checkpoints._verify import verify
from optax_adasgd.engine import Job, distributed
from optax_adasgd.results import files
from optax_adasgd.results.files import Content

_SECONDS_BETWEEN_SAVES = 1.0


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


def _read(path: Path) -> Content | None:
    """Returns in every process what process 0 finds at `path`; None if nothing."""

    def parse_here() -> Content | None:
        files.check_writable(path)
        if not path.exists():
            return None
        with files.reading(path) as file:
            return files.parse(file, path)

    if jax.process_count() == 1:
        return parse_here()
    raw = distributed.from_leader(
        lambda: b"" if parse_here() is None else path.read_bytes()
    )
    return files.parse(io.BytesIO(raw), path) if raw else None


def stored_metrics(checkpoint: files.PathLike | None) -> tuple[str, ...]:
    """Returns the names of a checkpoint's metrics; none if there is no file yet."""
    stored = (
        None if checkpoint is None else _read(files.as_path("checkpoint", checkpoint))
    )
    return () if stored is None else tuple(stored.values)


class _File:
    """The checkpoint of one job. Opening refuses a file that is plainly another's."""

    def __init__(self, path: Path, job: Job) -> None:
        self._path, self._job, ours = path, job, job.content()
        self._saved_runs = 0
        self._next_save = 0.0
        self._stored = stored = _read(path)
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
        self._saved_runs = len(stored.diverged)

    def _refuse(self, reason: str) -> ValueError:
        """Returns the error for a file that is another job's."""
        return ValueError(
            f"checkpoint {str(self._path)!r} belongs to another job: {reason}. "
            "It is left as it is; choose another path, or delete it."
        )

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
                f"The runs in checkpoint {str(self._path)!r} agree with this job only "
                "as far as rounding allows: they magnify a rounding error, and then "
                "only their distribution can be compared. The file is taken up. If "
                "the job was changed a little, that may have gone unseen."
            )

    def save(self, now: bool) -> None:
        """Writes the job's finished runs, if there are new ones and a save is due."""
        began, runs = time.monotonic(), self._job.finished
        if runs > self._saved_runs and (now or began >= self._next_save):
            if files.is_leader():
                files.write(self._path, self._job.content())
            self._saved_runs = runs
            # However large the file, writing it takes at most a quarter of the time.
            ended = time.monotonic()
            self._next_save = ended + max(_SECONDS_BETWEEN_SAVES, 3 * (ended - began))


class Checkpoints:
    """The checkpoints of the jobs of one call. Opening them compiles nothing.

    Args:
        where: A file or None for each job, a folder for all of them, or None.
        jobs: The jobs.

    Raises:
        ValueError: If a file is damaged, unwritable or another job's.
    """

    def __init__(
        self, where: Sequence[Path | None] | Folder | None, jobs: Sequence[Job]
    ) -> None:
        if isinstance(where, Folder):
            where = where.files_for([job.settings for job in jobs])
        pairs = zip(where or [None] * len(jobs), jobs, strict=True)
        self._files = {job: _File(path, job) for path, job in pairs if path is not None}

    def resume(self, jobs: Sequence[Job]) -> None:
        """Gives each of these jobs the runs that its checkpoint holds."""
        for job in jobs:
            if job in self._files:
                self._files[job].resume()

    def save(self, job: Job, now: bool) -> None:
        """Writes a job's checkpoint: at once with `now`, or else if that is due."""
        if job in self._files:
            self._files[job].save(now)
