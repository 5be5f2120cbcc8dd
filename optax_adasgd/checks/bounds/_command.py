"""The `adasgd bound` command that gives the sharp bounds of a report again."""

from collections.abc import Mapping
from typing import Any

from optax_adasgd.oracles import Variance

_WIDTH = 76


def _option(name: str, value: Any) -> str:
    """Returns an argument of `bounds.sharp_theorems` as the command takes it."""
    if name == "noise":
        return "--sub-gaussian" if value == "sub_gaussian" else ""
    if isinstance(value, Variance):
        numbers = " ".join(f"{each:.7g}" for each in (*value.limit, *value.rms))
        return f"--variance {numbers} --batch-size {value.batch_size}"
    text = str(value) if isinstance(value, int) else f"{value:.7g}"
    return f"--{name.replace('_', '-')} {text}"


def command_for(arguments: Mapping[str, Any]) -> str:
    """Returns the command for these arguments of `sharp_theorems`, in short lines."""
    theorem = "B" if "initial_distance" in arguments else "A"
    lines = [f"adasgd bound --theorem {theorem}"]
    for option in filter(None, map(_option, arguments, arguments.values())):
        if len(lines[-1]) + len(option) >= _WIDTH:
            lines.append(" ")
        lines[-1] += f" {option}"
    return " \\\n".join(lines)
