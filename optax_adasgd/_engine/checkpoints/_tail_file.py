"""The checkpoint of a rare tail: a tail's file, once all populations have climbed."""

from pathlib import Path

from optax_adasgd import _engine
from optax_adasgd._engine.checkpoints import _file, _side_file
from optax_adasgd.results import Tail, files, parse_tail
from optax_adasgd.results.files import TailSettings

# A tail with these settings is the one that the call would make.
_IDENTITY = (
    *("problem", "oracle", "metric", "higher_is_better", "steps", "delta", "seed"),
    *("populations", "population_size", "moves", "plain_runs"),
)


class TailFile:
    """The checkpoint of one call of `rare_tail`.

    Attributes:
        stored: The finished tail, if the file holds one.
        side: The side file, with the populations that are finished or under way.

    Raises:
        ValueError: If the file is damaged, unwritable or another job's.
    """

    def __init__(
        self,
        path: Path,
        traced: _engine.Traced,
        settings: TailSettings,
        is_trusted: bool,
    ) -> None:
        hidden = _side_file.hidden_from_digest(traced)
        if hidden:
            raise ValueError(
                "rare_tail cannot take a checkpoint for this job. It has operations "
                f"that could change unseen between two calls ({hidden}). Leave "
                "checkpoint out, or for Equinox and Diffrax set EQX_ON_ERROR=nan."
            )
        self._path = path
        self.stored = _file.read_in_all(path, parse_tail)
        theirs = settings if self.stored is None else self.stored.settings
        for name in _IDENTITY:
            if theirs.get(name) != settings.get(name):
                reason = (
                    f"its {name} is {theirs.get(name)!r}, not {settings.get(name)!r}"
                )
                raise _file.error_for_another_job(path, reason)
        if not _file.has_same_digest(path, settings, theirs) and not is_trusted:
            raise _file.error_for_doubtful_job(path, "it has another digest", theirs)
        if self.stored is None and files.is_leader():
            files.check_writable(path)
        job = [settings.get(name) for name in (*_IDENTITY, "digest")]
        self.side = _side_file.under_way(path, traced, [(_side_file.hash_of(job), 1)])

    def finish(self, tail: Tail) -> None:
        """Writes the finished tail, and then deletes the side file."""
        if _side_file.write_or_warn(self._path, lambda: tail.save(self._path)):
            self.side.delete()
