"""A folder with a checkpoint for each of several jobs, in whatever order they come."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from optax_adasgd._engine import distributed
from optax_adasgd.results import files

_Settings: TypeAlias = Mapping[str, Any]
# names_job(index, settings): whether a file's settings name the job with that index.
_NamesJob: TypeAlias = Callable[[int, _Settings], bool]


def _stored(folder: Path, stem: str) -> dict[int, _Settings]:
    """Returns the settings in each checkpoint of the folder, by its number."""
    found = {}
    for path in folder.iterdir():
        if match := re.fullmatch(rf"{stem}-(0|[1-9][0-9]*)\.npz", path.name):
            found[int(match[1])] = files.read_settings(path)
    return dict(sorted(found.items()))


def _assign(
    jobs: Sequence[_Settings], stored: dict[int, _Settings], names_job: _NamesJob
) -> list[int]:
    """Returns a file number for each job: by digest, else by name, else a new one."""

    def has_digest(index: int, settings: _Settings) -> bool:
        return all(settings.get(key) == jobs[index][key] for key in ("digest", "steps"))

    def has_both(index: int, settings: _Settings) -> bool:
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
        path: The folder, which need not exist; None for no checkpoints.
        stem: How the files' names begin.
        names_job: names_job(index, settings) tells whether a file's settings name the
            job with that index, whatever its digest.
    """

    path: files.PathLike | None
    stem: str
    names_job: _NamesJob

    def files_for(self, jobs: Sequence[_Settings]) -> Sequence[Path | None]:
        """For each job's settings, returns the file that it has, or a new one."""
        if self.path is None:
            return [None] * len(jobs)
        path = files.as_path("checkpoint", self.path)

        numbers = distributed.from_leader(
            lambda: _assign(jobs, _stored(path, self.stem), self.names_job)
        )
        return [path / f"{self.stem}-{number}.npz" for number in numbers]
