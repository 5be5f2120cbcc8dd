"""Keeps a job's finished runs in a results file, and takes them up again."""

import io
import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd.engine.host import _hosts
from optax_adasgd.results import files
from optax_adasgd.results.files import Content

_SECONDS_BETWEEN_SAVES = 1.0
_RUNS_TO_MAKE_AGAIN = 1024
_TOLERANCE = 1e-5

# make_again(indices, request, as_in_0_1): those runs, in the tile of a request for so
# many, today or in release 0.1.
MakeAgain: TypeAlias = Callable[[Sequence[int], int, bool], Content]


def _description(content: Content) -> dict[str, Any]:
    """What a checkpoint and a job must share, of all that can be put in words."""
    settings = content.settings
    names = ("seed", "first_run", "oracle", "dtype", "stream", "steps")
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


def _telling_runs(stored: Content) -> NDArray[np.int64]:
    """The first runs, and the extreme ones, where a rare change shows first."""
    chosen = [np.arange(min(len(stored.diverged), _RUNS_TO_MAKE_AGAIN))]
    chosen.append(np.flatnonzero(stored.diverged)[:8])
    for values in stored.values.values():
        for column in values.T:
            finite = np.flatnonzero(np.isfinite(column))
            if finite.size:
                chosen.append(
                    finite[[column[finite].argmin(), column[finite].argmax()]]
                )
    return np.unique(np.concatenate(chosen))


def _agree(stored: Content, indices: NDArray[Any], again: Content) -> NDArray[np.bool_]:
    """For each run that was made again, whether it came out the same."""
    same = np.ones(len(indices), bool)
    for name, new in again.values.items():
        old = stored.values[name]
        # A value near zero is a difference, and only as exact as a usual one is. A gap
        # is one of losses.
        size = np.median(np.abs(np.where(np.isfinite(old), old, 0)), axis=0)
        if name.endswith("_gap"):
            size = size + abs(again.settings["problem"]["minimum"] or 0) / 10
        slack = _TOLERANCE * size
        same &= np.isclose(new, old[indices], rtol=_TOLERANCE, atol=slack).all(axis=1)
    return same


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
        same = stored.settings.get("digest") == job.settings["digest"]
        if not same and _digests_compare(job.settings, stored.settings):
            raise self._refuse(
                "the problem, its data, the optimizer, the oracle or a metric "
                "has changed"
            )
        self._is_proven = same and trust_digest
        self._saved_runs = len(stored.diverged)

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {str(self._path)!r} belongs to another job: {reason}. "
            "It is left as it is; choose another path, or delete it."
        )

    def take(self, make_again: MakeAgain) -> Content | None:
        """The stored runs, if any. Some are tested, unless the digest proves them."""
        stored, self._stored = self._stored, None
        if stored is None or self._is_proven:
            return stored
        # A chaotic run magnifies another tile's rounding, so it gets those that may
        # have made it: that of the first request or the last, now or in release 0.1.
        doubtful = _telling_runs(stored)
        requests = dict.fromkeys(
            [stored.settings["first_request"], len(stored.diverged)]
        )
        for as_in_0_1, request in itertools.product((False, True), requests):
            if doubtful.size:
                again = make_again(doubtful.tolist(), request, as_in_0_1)
                doubtful = doubtful[~_agree(stored, doubtful, again)]
        if _hosts.in_any_process(doubtful.size > 0):
            raise self._refuse(
                "its runs come out differently now, so the problem, optimizer, "
                "oracle, metrics or random stream have changed"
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
