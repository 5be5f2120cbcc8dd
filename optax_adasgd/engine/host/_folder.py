"""A folder with a checkpoint for each of several jobs, in whatever order they come."""

import itertools
import json
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from optax_adasgd.engine.host import _hosts
from optax_adasgd.results import files

_Settings: TypeAlias = Mapping[str, Any]
# is_meant(index, settings): whether a file's settings name the job with that index.
_IsMeant: TypeAlias = Callable[[int, _Settings], bool]


def _stored(folder: Path, stem: str) -> dict[int, _Settings]:
    """The settings in each checkpoint of the folder, by its number."""
    found = {}
    for path in folder.iterdir():
        if match := re.fullmatch(rf"{stem}-(0|[1-9][0-9]*)\.npz", path.name):
            found[int(match[1])] = files.read_settings(path)
    return dict(sorted(found.items()))


def _assign(
    digests: Sequence[str], stored: dict[int, _Settings], is_meant: _IsMeant
) -> list[int]:
    """A file number for each job."""

    def has_digest(index: int, settings: _Settings) -> bool:
        return bool(settings.get("digest") == digests[index])

    numbers: dict[int, int] = {}
    unclaimed = dict(stored)
    # A file that only names the job is given to it too, to be tested or refused.
    for matches in (has_digest, is_meant):
        for index in range(len(digests)):
            fitting = [n for n, found in unclaimed.items() if matches(index, found)]
            if fitting and index not in numbers:
                numbers[index] = index if index in fitting else fitting[0]
                del unclaimed[numbers[index]]
    free = (number for number in itertools.count() if number not in stored)
    return [numbers[i] if i in numbers else next(free) for i in range(len(digests))]


def checkpoints_in(
    folder: files.PathLike | None, stem: str, digests: Sequence[str], is_meant: _IsMeant
) -> Sequence[Path | None]:
    """The file <stem>-<number>.npz of each job: the one that it has, or a new one."""
    if folder is None:
        return [None] * len(digests)
    path = files.as_path("checkpoint", folder)

    def choose() -> bytes:
        files.make_folder(path)
        return json.dumps(_assign(digests, _stored(path, stem), is_meant)).encode()

    _hosts.check_agreement(json.dumps(digests))
    numbers = json.loads(_hosts.from_leader(choose))
    return [path / f"{stem}-{number}.npz" for number in numbers]
