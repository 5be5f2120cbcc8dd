"""Keeps a job's finished runs in a results file, and takes them up again."""

import io
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from optax_adasgd.engine.host import _hosts
from optax_adasgd.results import files
from optax_adasgd.results.files import Content

_SECONDS_BETWEEN_SAVES = 1.0


def _identity(content: Content) -> dict[str, Any]:
    """What a checkpoint and a job must share, as far as a description can tell."""
    settings = content.settings
    names = ("seed", "first_run", "oracle", "dtype", "stream", "point")
    return {
        "problem": [settings["problem"][key] for key in ("name", "dimension")],
        **{name: settings.get(name) for name in names},
        "steps": settings["steps"],
        "record_at": content.steps.tolist(),
        "metrics": list(content.values),
    }


class Checkpoint:
    """The checkpoint file of one job."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._saved_runs = 0
        self._next_save = 0.0

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {str(self._path)!r} belongs to another job: {reason}. "
            "It is left as it is; choose another path, or delete it."
        )

    def open(self, job: Content) -> Content | None:
        """Returns the stored runs, if any. They must be described like `job`."""
        path = self._path

        def parse_here() -> Content | None:
            files.check_writable(path)
            if not path.exists():
                return None
            with files.reading(path) as file:
                return files.parse(file, path)

        def checked_bytes() -> bytes:
            return b"" if parse_here() is None else path.read_bytes()

        if jax.process_count() == 1:
            stored = parse_here()
        else:
            raw = _hosts.from_leader(checked_bytes)
            stored = files.parse(io.BytesIO(raw), path) if raw else None
        if stored is not None:
            theirs = _identity(stored)
            for name, ours in _identity(job).items():
                if theirs[name] != ours:
                    raise self._refuse(f"its {name} is {theirs[name]!r}, not {ours!r}")
            self._saved_runs = len(stored.diverged)
        return stored

    def compare(self, stored: Content, again: Content) -> None:
        """Refuses `stored` unless its first runs came out the same `again`.

        No description covers a loss or an optimizer, which are arbitrary functions.
        """
        same = True
        for name, new in again.values.items():
            old = stored.values[name][: len(new)]
            # A gap is a difference of losses, so it is only as exact as they are.
            floor = abs(again.settings["problem"]["minimum"] or 0) * name.endswith(
                "_gap"
            )
            same &= bool(np.isclose(new, old, rtol=1e-5, atol=1e-6 * floor).all())
        if jax.process_count() > 1:
            same = bool(_hosts.gather(np.bool_(same)).all())
        if not same:
            raise self._refuse(
                "its first runs come out differently now, so the problem, optimizer, "
                "oracle, metrics or random stream have changed"
            )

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
