"""Finds one transformation's state inside a nested optimizer state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax


def find_fields(opt_state: Any, kind: type[NamedTuple], owner: str) -> list[Any]:
    """Returns the fields of the only state of type `kind` within `opt_state`.

    `nnx.state` and checkpoints restored without a target turn named tuples into
    mappings, so a mapping with exactly the fields of `kind` counts too.
    """

    def matches(node: Any) -> bool:
        if isinstance(node, Mapping):
            return set(node) == set(kind._fields)
        return isinstance(node, kind)

    nodes = jax.tree.leaves_with_path(opt_state, is_leaf=matches)
    found = [(path, node) for path, node in nodes if matches(node)]
    if len(found) == 1:
        node = found[0][1]
        is_mapping = isinstance(node, Mapping)
        return [node[name] for name in kind._fields] if is_mapping else list(node)

    paths = [f"opt_state{jax.tree_util.keystr(path)}" for path, _ in found or nodes]
    if found:
        raise ValueError(
            f"opt_state holds {len(found)} states of {owner}, at {', '.join(paths)}. "
            "Pass the part of opt_state that holds the one you want."
        )
    shown = ", ".join(paths[:8]) or "none"
    if len(paths) > 8:
        shown += ", ..."
    raise ValueError(
        f"opt_state holds no state of {owner}; its leaves are: {shown}. "
        f"Pass the state of an optimizer that contains {owner}."
    )
