"""The tiles of a queue that have begun, but whose runs no job has received yet."""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optax_adasgd._engine._job import Job
from optax_adasgd._engine._pauses import State, States
from optax_adasgd._engine._queue import RunQueue
from optax_adasgd._engine._store import Store
from optax_adasgd._engine._tile import Tiling


class TileState(NamedTuple):
    """How far a tile has come.

    Attributes:
        tiling: The tile's shape, which the layout of its carry depends on.
        step: The last step that it took. It is measured at every earlier horizon.
        carry: Its carry, from `Executable.to_host`; None if the tile is finished.
        store: What was measured of its runs.
    """

    tiling: Tiling
    step: int
    carry: State | None
    store: Store


def _name(queue: RunQueue, positions: range) -> str:
    """Returns a text that lists the jobs and the runs at these positions."""
    parts = queue.parts(positions)
    return json.dumps([[job, runs[0], len(runs)] for job, runs in parts])


def as_states(tiles: dict[range, TileState], queue: RunQueue, kept: int) -> States:
    """Returns the states to save, when the jobs have received `kept` of the runs."""
    states: States = {"queue": {"next_runs": np.array(queue.next_runs(kept))}}
    for positions, (tiling, step, carry, store) in tiles.copy().items():
        if positions.start >= kept:
            states[_name(queue, positions)] = {
                "positions": np.array([positions.start, positions.stop]) - kept,
                "tiling": np.array(json.dumps(tiling)),
                "step": np.array(step),
                "values": store.values,
                "causes": store.causes,
                "is_finished": np.array(carry is None),
                **(carry or {}),
            }
    return states if len(states) > 1 else {}


def rewind(jobs: Sequence[Job], states: States) -> None:
    """Lets jobs forget the runs that they have received since these states were saved.

    Their queue is then cut into the same tiles as before. A job that is killed may have
    stored only some of a tile's runs, which would shift all later tiles.
    """
    if not states:
        return
    pairs = zip(jobs, states["queue"]["next_runs"].tolist(), strict=True)
    ahead = [job.remaining.start - run for job, run in pairs]
    reach = max(x["positions"][1] for name, x in states.items() if name != "queue")
    if min(ahead) >= 0 and sum(ahead) < reach:
        for job, runs in zip(jobs, ahead, strict=True):
            job.finished -= runs


def from_states(states: States, queue: RunQueue) -> dict[range, TileState]:
    """Returns those of the saved tiles that stand in this queue where they stood."""
    tiles = {}
    for name, state in states.items():
        if name == "queue":
            continue
        positions = range(*state["positions"].tolist())
        if positions.stop <= len(queue) and name == _name(queue, positions):
            carry = {key: x for key, x in state.items() if key.startswith("leaf ")}
            tiles[positions] = TileState(
                Tiling(*json.loads(state["tiling"].item())),
                int(state["step"]),
                None if state["is_finished"] else carry,
                Store(state["values"], state["causes"]),
            )
    return tiles
