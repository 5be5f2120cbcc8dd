"""Files of results: each one .npz archive, written atomically, with no pickle.

docs/command-line.md describes the format.
"""

import contextlib
import json
import math
import os
import re
import secrets
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, ClassVar, NamedTuple, Self, TypeAlias, TypedDict, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from optax_adasgd import _table

PathLike: TypeAlias = str | os.PathLike[str]

# A file's header and its arrays, each by name.
Header: TypeAlias = Mapping[str, Any]
Arrays: TypeAlias = Mapping[str, np.ndarray]

_T = TypeVar("_T")
_Build: TypeAlias = Callable[[Header, Arrays], _T]

_FORMAT = "optax_adasgd."
_VERSIONS = {
    "results": 1,
    "comparison": 2,
    "tail": 2,
    "sweep": 1,
    "tuned": 1,
    "under_way": 1,
}


class Settings(TypedDict, total=False):
    """What a file records of its job. docs/command-line.md describes each key."""

    problem: dict[str, Any]
    oracle: str
    runs: int
    steps: int
    seed: int
    first_run: int
    first_request: int
    higher_is_better: list[str]
    logs: list[str]
    first_steps: list[tuple[int, int]]
    diverged_by: dict[str, int]
    identical_runs: bool
    dtype: str
    stream: str
    versions: dict[str, str]
    platform: str
    device_kind: str
    digest: str
    index: list[str] | str
    point: dict[str, Any]
    averaged_over: list[dict[str, Any]]
    seeds: list[int]
    optimizer: str
    tuning: dict[str, Any]
    check: dict[str, Any]


class TailSettings(Settings, total=False):
    """What the file of a rare tail records besides."""

    metric: str
    delta: float
    populations: int
    population_size: int
    moves: int
    plain_runs: int
    light_tail: bool


class Content(NamedTuple):
    """What a results file holds."""

    steps: NDArray[np.int64]
    values: Mapping[str, np.ndarray]
    diverged: NDArray[np.bool_]
    settings: Settings


def is_leader() -> bool:
    """Whether this is the one process that reads and writes files."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def as_path(name: str, path: PathLike) -> Path:
    """Checks that an argument is a local path, and expands a ~ at its start."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"{name} must be a path, got {path!r}.")
    # One slash, since `Path` drops the second. One letter would be a Windows drive.
    if re.match(r"[a-zA-Z][\w+.-]+:/", str(path)):
        raise ValueError(
            f"{name} must be a local path, got the URL {str(path)!r}. Mount the "
            "storage as a folder, or copy the files yourself."
        )
    return Path(os.path.expanduser(path))  # noqa: PTH111  # `Path` would raise on "~x".


@contextlib.contextmanager
def _beside(path: Path) -> Iterator[Path]:
    """A temporary name in the folder of `path`; turns OS errors into clear ones."""
    temporary = path.parent / f".{path.name[:64]}.{secrets.token_hex(4)}.tmp"
    try:
        if path.is_dir():
            raise ValueError(f"Cannot write {str(path)!r}: it is a folder, not a file.")
        yield temporary
    except OSError as error:
        raise ValueError(
            f"Cannot write {str(path)!r}: {error.strerror}. "
            "Choose a path in a folder that exists and is writable."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def delete_leftovers(folder: Path, names: str) -> None:
    """Deletes what killed writers have left of the files that match the glob `names`.

    No other process may be writing those files.
    """
    with contextlib.suppress(OSError):
        for leftover in folder.glob(f".{names}.????????.tmp"):
            leftover.unlink()


def make_folder(folder: Path) -> None:
    """Makes a folder and its parents, unless it exists."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(
            f"Cannot use {str(folder)!r} as a folder: {error.strerror}."
        ) from error


def check_writable(path: Path) -> None:
    """Fails now if `path` could not be written later. It leaves `path` untouched."""
    with _beside(path) as temporary:
        temporary.touch(exist_ok=False)


def _sync_folder(folder: Path) -> None:
    """Puts a rename on disk. Windows and some network disks cannot, and need not."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that replaces `path` once it is whole and on disk, and keeps its mode."""
    target = Path(os.path.realpath(path)) if path.is_symlink() else path
    with _beside(target) as temporary:
        with temporary.open("xb") as file:
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
        _sync_folder(target.parent)


def _strict(value: Any) -> Any:
    """Writes the floats that JSON lacks as objects, such as {"$float": "inf"}."""
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    is_lacking = isinstance(value, float) and not math.isfinite(value)
    return {"$float": str(value)} if is_lacking else value


def _from_strict(value: dict[str, Any]) -> Any:
    """Reverses `_strict` for one of JSON's objects."""
    return float(value["$float"]) if value.keys() == {"$float"} else value


def write_archive(path: Path, kind: str, header: Header, arrays: Arrays) -> None:
    """Writes a file of the format optax_adasgd.<kind>, in its newest version."""
    whole = {"format": _FORMAT + kind, "version": _VERSIONS[kind], **header}
    text = json.dumps(_strict(whole), allow_nan=False)
    with replacing(path) as file:
        # No array here is of objects, which alone NumPy would pickle.
        named: dict[str, Any] = {"header": np.array(text), **arrays}
        np.savez(file, **named)


def pack(content: Content) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays of results."""
    header = {"metrics": list(content.values), "settings": dict(content.settings)}
    # Arrays are numbered, since a metric's name may be no valid name of a file.
    metrics = {f"metric_{i}": array for i, array in enumerate(content.values.values())}
    return header, {"steps": content.steps, "diverged": content.diverged, **metrics}


def write(path: Path, content: Content) -> None:
    """Writes a results file."""
    write_archive(path, "results", *pack(content))


def unpack(header: Header, archive: Arrays) -> Content:
    """The reverse of `pack`."""
    steps = archive["steps"]
    diverged = archive["diverged"]
    values = {name: archive[f"metric_{i}"] for i, name in enumerate(header["metrics"])}
    settings = header["settings"]
    consistent = (
        steps.dtype.kind == "i"
        and steps.ndim == 1
        and steps[-1] <= settings["steps"]
        and diverged.dtype == bool
        and diverged.shape == (settings["runs"],)
        and {"oracle", "seed", "first_run", "first_request", "dtype", "versions"}
        <= set(settings)
        and {"name", "dimension"} <= set(settings["problem"])
        and {(a.dtype.kind, a.shape) for a in values.values()}
        == {("f", (len(diverged), len(steps)))}
    )
    if not consistent:
        raise ValueError("its arrays and its header disagree")
    return Content(steps, values, diverged, settings)


def pack_several(contents: Sequence[Content]) -> tuple[list[Any], dict[str, Any]]:
    """As `pack`, with a header for each. The arrays of the Nth begin with `N_`."""
    headers = []
    arrays = {}
    for number, content in enumerate(contents):
        header, own = pack(content)
        headers.append(header)
        arrays.update({f"{number}_{key}": array for key, array in own.items()})
    return headers, arrays


def unpack_several(headers: Sequence[Header], archive: Arrays) -> list[Content]:
    """The reverse of `pack_several`."""
    contents = []
    for number, header in enumerate(headers):
        metrics = (f"metric_{i}" for i in range(len(header["metrics"])))
        own = {
            key: archive[f"{number}_{key}"] for key in ("steps", "diverged", *metrics)
        }
        contents.append(unpack(header, own))
    if not contents:
        raise ValueError("it holds no runs")
    return contents


class WrongFileError(ValueError):
    """A sound file of this package's, which cannot be opened in this way."""


def _check_sizes(archive: zipfile.ZipFile) -> None:
    """Refuses an array that is not as long as its header says.

    NumPy would allocate whatever the header claims, and a checksum is tested only once
    the end of its array has been read.
    """
    for member in archive.infolist():
        with archive.open(member) as file:
            np.lib.format.read_magic(file)
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            if file.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
                raise ValueError(f"{member.filename} has the wrong length")


def parse_archive(
    file: IO[bytes], path: Path, kind: str | None, build: _Build[_T]
) -> _T:
    """As `read_archive`, from an open `file`. Errors call it `path`."""
    try:
        if file.read(2) != b"PK":
            raise ValueError("it is no .npz archive")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            _check_sizes(archive.zip)
            header = json.loads(archive["header"].item(), object_hook=_from_strict)
            if not header["format"].startswith(_FORMAT):
                raise ValueError(f"its format is {header['format']!r}")
            found = header["format"].removeprefix(_FORMAT)
            known = _VERSIONS.get(found, 1)
            if header["version"] > known:
                raise WrongFileError(
                    f"has format version {header['version']}, which is newer than this "
                    f"release's {known}. Upgrade optax_adasgd to open it."
                )
            if kind not in (None, found):
                way = f"Open it with {found.title()}.load."
                if found == "under_way":
                    way = "It is a side file, which only its own job can resume from."
                raise WrongFileError(f"holds no {kind}. {way}")
            return build(header, archive)
    except WrongFileError as error:
        raise ValueError(f"{str(path)!r} {error}") from None
    except MemoryError:
        raise ValueError(f"{str(path)!r} does not fit in memory.") from None
    # Damage shows as almost any error of zipfile, zlib, json or NumPy.
    except Exception as error:
        raise ValueError(
            f"{str(path)!r} is damaged, or is not a results file: {error}."
        ) from error


@contextlib.contextmanager
def reading(path: Path) -> Iterator[IO[bytes]]:
    """Opens `path`; turns OS errors into clear ones."""
    try:
        with path.open("rb") as file:
            yield file
    except IsADirectoryError:
        raise ValueError(
            f"{str(path)!r} is a folder, not a file. If it is a checkpoint, repeat the "
            "call that made it, which returns the stored runs."
        ) from None
    except OSError as error:
        raise ValueError(f"Cannot read {str(path)!r}: {error.strerror}.") from error


def parse(file: IO[bytes], path: Path) -> Content:
    """Reads a results file from an open `file`. Errors call it `path`."""
    return parse_archive(file, path, "results", unpack)


def read_archive(path: Path, kind: str | None, build: _Build[_T]) -> _T:
    """`build(header, arrays)` for a file of this kind, or with None of any."""
    with reading(path) as file:
        return parse_archive(file, path, kind, build)


def read_kind(path: Path) -> str:
    """What a file holds, such as "results"."""
    found: str = read_archive(path, None, lambda header, _: header["format"])
    return found.removeprefix(_FORMAT)


def read_settings(path: Path) -> Settings:
    """The settings of a results file."""
    return read_archive(path, "results", unpack).settings


class Saved(_table.Tabular):
    """An outcome that has a file of its own kind."""

    _KIND: ClassVar[str]

    def _packed(self) -> tuple[Header, Arrays]:
        """Returns the contents of its file."""
        raise NotImplementedError

    @classmethod
    def _unpacked(cls, header: Header, arrays: Arrays) -> Self:
        """Reverses `_packed`."""
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Writes this to one .npz file, which `load` reads.

        The file is written atomically, without pickle, and at exactly `path` (no suffix
        is added). Under `jax.distributed`, only process 0 writes.
        """
        if is_leader():
            write_archive(as_path("path", path), self._KIND, *self._packed())

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Reads a file that `save` wrote.

        Raises:
            ValueError: If the file is missing, damaged or of a newer format.
        """
        return read_archive(as_path("path", path), cls._KIND, cls._unpacked)
