"""Results as tidy pandas frames."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_adasgd import _extras
from optax_adasgd.results.files import Content

if TYPE_CHECKING:
    import pandas

_COLUMNS = ("run", "step", "metric", "value", "diverged")


def tidy(parts: Sequence[tuple[Mapping[str, Any], Content]]) -> "pandas.DataFrame":
    """A row for each part, metric, run and horizon. A part's labels come first."""
    _extras.require("frames", "to_frame", "pandas")
    import pandas

    frames = []
    for labels, content in parts:
        runs, horizons = len(content.diverged), len(content.steps)
        named = {f"{k}_of_point" if k in _COLUMNS else k: v for k, v in labels.items()}
        for metric, values in content.values.items():
            columns = (
                np.repeat(content.settings["first_run"] + np.arange(runs), horizons),
                np.tile(content.steps, runs),
                metric,
                values.ravel(),
                np.repeat(content.diverged, horizons),
            )
            frames.append(
                pandas.DataFrame(named | dict(zip(_COLUMNS, columns, strict=True)))
            )
    return pandas.concat(frames, ignore_index=True)
