"""Prints pip constraints that hold each dependency at its lower bound.

With the argument "engine", JAX is the oldest that the engine runs on, and Flax the
oldest that runs on that JAX without warnings.
"""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = [
    names for key, names in project["optional-dependencies"].items() if key != "dev"
]
listed = [name for names in (project["dependencies"], *extras) for name in names]
lowest = dict(name.split(">=") for name in listed if ">=" in name)
if sys.argv[1:] == ["engine"]:
    lowest |= {"jax": "0.10.2", "jaxlib": "0.10.2", "flax": "0.12.7"}
sys.stdout.writelines(f"{name}=={version}\n" for name, version in lowest.items())
