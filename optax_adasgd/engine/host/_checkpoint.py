"""Keeps a job's finished runs in a results file, and takes them up again."""

import io
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax

from optax_adasgd import _warn
from optax_adasgd.engine.host import _again, _hosts
from optax_adasgd.results import files
from optax_adasgd.results.files import Content

_SECONDS_BETWEEN_SAVES = 1.0


def _description(content: Content) -> dict[str, Any]:
    """What a checkpoint and a job must share, of all that can be put in words."""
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


def _digests_compare(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> bool:
    """Whether the same job would have had the same digest then and now."""
    now, then = ours["versions"], theirs["versions"]
    same = all(now[name] == then[name] for name in now.keys() & then.keys())
    return same and "digest" in theirs


def _read(path: Path) -> Content | None:
    """What the leader finds at `path`, in every process."""

    def parse_here() -> Content | None:
        files.check_writable(path)
        if not path.exists():
            return None
        with files.reading(path) as file:
            return files.parse(file, path)

    if jax.process_count() == 1:
        return parse_here()
    raw = _hosts.from_leader(lambda: b"" if parse_here() is None else path.read_bytes())
    return files.parse(io.BytesIO(raw), path) if raw else None


def stored_metrics(checkpoint: files.PathLike | None) -> tuple[str, ...]:
    """The metrics in a checkpoint; none if there is no such file yet."""
    stored = (
        None if checkpoint is None else _read(files.as_path("checkpoint", checkpoint))
    )
    return () if stored is None else tuple(stored.values)


class Checkpoint:
    """The checkpoint file of one job. It refuses a file that is plainly another's.

    Args:
        path: The file, which need not exist.
        job: The job's results so far; only their description is read.
        trust_digest: False if the job has parts that its digest does not cover.
    """

    def __init__(self, path: Path, job: Content, *, trust_digest: bool) -> None:
        self._path = path
        self._saved_runs = 0
        self._next_save = 0.0
        self._stored = stored = _read(path)
        if stored is None:
            return
        theirs = _description(stored)
        for name, ours in _description(job).items():
            if theirs[name] != ours:
                raise self._refuse(f"its {name} is {theirs[name]!r}, not {ours!r}")
        here, there = job.settings["platform"], stored.settings.get("platform")
        if there not in (None, here):
            raise self._refuse(
                f"its runs were made on a {there.upper()}, which rounds otherwise than "
                f"this {here.upper()}"
            )
        same = stored.settings.get("digest") == job.settings["digest"]
        if not same and _digests_compare(job.settings, stored.settings):
            raise self._refuse(
                "the problem, its data, the optimizer, the oracle or a metric "
                "has changed"
            )
        self._is_proven = same and trust_digest and there is not None
        self._saved_runs = len(stored.diverged)

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {str(self._path)!r} belongs to another job: {reason}. "
            "It is left as it is; choose another path, or delete it."
        )

    def take(self, make_again: _again.MakeAgain) -> Content | None:
        """The stored runs, if any. Some are tested, unless the digest proves them."""
        stored, self._stored = self._stored, None
        if stored is None or self._is_proven:
            return stored
        verdict = _again.compare(stored, make_again)
        if _hosts.in_any_process(verdict == "different"):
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
        return stored

    def save(
        self, runs: int, content: Callable[[int], Content], *, now: bool = False
    ) -> None:
        """Stores the first `runs` runs, if that is news and a save is due."""
        began = time.monotonic()
        if runs > self._saved_runs and (now or began >= self._next_save):
            if files.is_leader():
                files.write(self._path, content(runs))
            self._saved_runs = runs
            # However large the file, writing it takes at most a quarter of the time.
            ended = time.monotonic()
            self._next_save = ended + max(_SECONDS_BETWEEN_SAVES, 3 * (ended - began))
