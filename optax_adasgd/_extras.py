"""Tells users which optional dependency to install."""

import importlib.util


def require(extra: str, purpose: str, *modules: str) -> None:
    """Raises an ImportError with the install command if one of `modules` is missing."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise ImportError(
                f"{purpose} needs {module}, from the extra '{extra}'. In a clone of "
                f'optax_adasgd, run: pip install ".[{extra}]"'
            )
