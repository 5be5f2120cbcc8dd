"""What saving costs a long job.

A machine's drift over minutes is larger than that cost, so two jobs cannot be compared.
This counts, within one job, the time during which its threads wait for a save or a file
of finished runs is written.
"""

import contextlib
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from timing import is_quick, print_row

import optax_adasgd as oa
from optax_adasgd import _engine
from optax_adasgd._engine import _workers
from optax_adasgd.results import files

REFERENCE = oa.problems.quadratic(np.linspace(0.1, 1, 16), np.ones(16))
SIGNS, ENDLESS = oa.oracles.signs(1.0), 10**9


def large_state(**options):
    problem = oa.Problem(lambda w: w @ w / 2, np.ones(12_500_000, np.float32))
    size = {"runs": 2, "steps": ENDLESS, "record_at": ENDLESS, "metrics": "final_loss"}
    oa.simulate(problem, oa.adasgd(1.0), SIGNS, **size, **options)


def many_runs(**options):
    size = {"runs": 10**8, "steps": 1000, "record_at": 1000, "metrics": "final_loss"}
    oa.simulate(REFERENCE, oa.adasgd(1.0), SIGNS, **size, **options)


JOBS = {
    "2 long runs with 100 MB of state": large_state,
    "millions of short runs": many_runs,
}


class Clock:
    """Adds up the time that saving takes, and stops the job after so many seconds."""

    def __init__(self, seconds):
        self.seconds, self.began, self.elapsed = seconds, None, 0.0
        self.saving, self.saves, self.paused_at = 0.0, 0, None

    def progress(self, share):
        now = time.perf_counter()
        self.began = self.began or now
        if now - self.began > self.seconds:
            self.elapsed, self.spent = now - self.began, (self.saving, self.saves)
            raise TimeoutError

    def count(self, since):
        self.saving += time.perf_counter() - since
        self.saves += 1

    @contextlib.contextmanager
    def watching(self):
        check, advance, write = (
            _engine.Workers._is_pause_due,
            _engine.Executable.advance,
            files.write,
        )

        def timed_check(*args):
            is_due = check(*args)
            if is_due:
                self.paused_at = time.perf_counter()
            return is_due

        def timed_advance(*args):  # A pause lasts until a tile steps again.
            since, self.paused_at = self.paused_at, None
            if since is not None:
                self.count(since)
            return advance(*args)

        def timed_write(*args):
            since = time.perf_counter()
            write(*args)
            if self.paused_at is None:
                self.count(since)

        with (
            mock.patch.object(_engine.Workers, "_is_pause_due", timed_check),
            mock.patch.object(_engine.Executable, "advance", timed_advance),
            mock.patch.object(files, "write", timed_write),
        ):
            yield


def main(argv=None):
    quick = is_quick(__doc__.splitlines()[0], argv)
    print_row("job", "seconds", "saves", "MB on disk", "share of the time")
    # Long enough for two pauses.
    seconds = 0.5 if quick else 2.3 * _workers._SECONDS_BETWEEN_PAUSES
    for name in list(JOBS)[-1 if quick else 0 :]:
        clock = Clock(seconds)
        with tempfile.TemporaryDirectory() as folder:
            with clock.watching(), contextlib.suppress(TimeoutError):
                JOBS[name](checkpoint=Path(folder, "job"), progress=clock.progress)
            size = sum(path.stat().st_size for path in Path(folder).rglob("*"))
        saving, saves = clock.spent
        cells = f"{clock.elapsed:.0f}", str(saves), f"{size / 1e6:.0f}"
        print_row(name, *cells, f"{saving / clock.elapsed:.1%}")


if __name__ == "__main__":
    main()
