"""The oracles that a user's own loop can take."""

from typing import Any

from optax_adasgd.oracles._additive import Additive
from optax_adasgd.oracles._batches import Batches
from optax_adasgd.problems import Loop, rows_of


def check_for_loop(loop: Loop, oracle: object) -> None:
    """Refuses an oracle that does more than choose rows, or has none to choose."""
    if isinstance(oracle, Batches):
        if rows_of(loop) is None:
            raise ValueError(
                f"oracle {oracle.name} needs data, and the loop {loop.name!r} has "
                "none. Pass Loop(init, step, data), or use oracles.exact()."
            )
        with_rows: Any = oracle
        with_rows.guarantee(loop)  # It checks the size of a batch.
    elif not isinstance(oracle, Additive) or oracle.sigma0 or oracle.sigma1:
        raise ValueError(
            "oracle must be minibatch, epochs or exact() for a loop, which takes its "
            f"own gradients, got {oracle!r}. The step can add noise from its key."
        )
