"""Keeps a second job away from a checkpoint that is in use."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

from optax_adasgd import _warn
from optax_adasgd.results import files


def short_name(checkpoint: Path) -> str:
    """Returns the checkpoint's name for the files beside it; a long one is hashed."""
    name = checkpoint.name
    digest = hashlib.sha256(os.fsencode(name)).hexdigest()
    return name if len(name) <= 40 else f"{name[:30]}-{digest[:9]}"


def _is_still_there(descriptor: int, file: Path) -> bool:
    """Whether an open file still has its name. Its last holder deletes it."""
    try:
        return os.path.samestat(os.fstat(descriptor), file.stat())
    except FileNotFoundError:
        return False


def _delete(file: Path) -> None:
    """Deletes a lock's file if the system allows it. One that stays blocks nothing."""
    with contextlib.suppress(OSError):
        file.unlink()


def _lock(checkpoint: Path, file: Path, stack: contextlib.ExitStack) -> None:
    """Takes the lock, and leaves it to `stack` to give it back."""
    import filelock

    while True:
        try:
            descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            # On a read-only disk no job can write, and one that needs to is refused.
            if file.exists() and os.access(file.parent, os.W_OK):
                _warn_of_no_lock(checkpoint, error)
            return
        stack.callback(os.close, descriptor)
        try:
            is_ours = filelock.lock_descriptor(descriptor, blocking=False)
        except OSError as error:
            _delete(file)
            _warn_of_no_lock(checkpoint, error)
            return
        if not is_ours:
            raise ValueError(
                f"checkpoint {str(checkpoint)!r} is in use by another job. Wait until "
                "that has ended, or choose another path."
            )
        if _is_still_there(descriptor, file):
            stack.callback(_delete, file)
            return


def _warn_of_no_lock(checkpoint: Path, error: OSError) -> None:
    """Says that the job goes on without a lock."""
    _warn.warn(
        f"checkpoint {str(checkpoint)!r} cannot be locked: {error.strerror}. The job "
        "continues. Make sure that no other job uses this checkpoint at the same time."
    )


@contextlib.contextmanager
def locked(checkpoint: Path | None, *, is_folder: bool = False) -> Iterator[None]:
    """Holds a checkpoint's lock, in process 0. A folder is made if need be.

    The lock is the operating system's, so it ends with the process, however that ends.

    Raises:
        ValueError: If another job holds it.
    """
    with contextlib.ExitStack() as stack:
        if checkpoint is not None and files.is_leader():
            if is_folder:
                files.make_folder(checkpoint)
                _lock(checkpoint, checkpoint / ".lock", stack)
            else:
                real = Path(os.path.realpath(checkpoint))
                _lock(checkpoint, real.parent / f".{short_name(real)}.lock", stack)
        yield
