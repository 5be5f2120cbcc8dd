"""Results as pandas frames."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_adasgd import _extras
from optax_adasgd.results import _titles
from optax_adasgd.results._statistics import Sample
from optax_adasgd.results.files import Content

if TYPE_CHECKING:
    import pandas

_Labels = Mapping[str, Any]
_TIDY = ("run", "step", "metric", "value", "diverged")


def _kind(value: Any) -> type:
    """Returns the kind of a label. A column of one kind can be written as Parquet."""
    return float if type(value) is int else type(value)


def _label_columns(labels: Sequence[_Labels], taken: Sequence[str]) -> list[_Labels]:
    """Renames labels whose name is `taken`, and makes text of those of mixed kinds."""
    kinds: dict[str, set[type]] = {}
    for each in labels:
        for name, value in each.items():
            kinds.setdefault(name, set()).update(
                [] if value is None else [_kind(value)]
            )
    return [
        {
            f"{name}_of_point" if name in taken else name: (
                str(value) if len(kinds[name]) > 1 else value
            )
            for name, value in each.items()
        }
        for each in labels
    ]


def tidy(parts: Sequence[tuple[_Labels, Content]]) -> "pandas.DataFrame":
    """Returns a row for each part, metric, run and horizon, with its labels first."""
    _extras.require("frames", "to_frame", "pandas")
    import pandas

    frames = []
    taken = *_TIDY, "first_step"
    all_labels = _label_columns([labels for labels, _ in parts], taken)
    for labels, (_, content) in zip(all_labels, parts, strict=True):
        runs, horizons = len(content.diverged), len(content.steps)
        for metric, values in content.values.items():
            columns = (
                np.repeat(content.settings["first_run"] + np.arange(runs), horizons),
                np.tile(content.steps, runs),
                metric,
                values.ravel(),
                np.repeat(content.diverged, horizons),
            )
            named = dict(zip(_TIDY, columns, strict=True))
            if _titles.is_log(content.settings, metric):
                first_steps = np.append(0, content.steps[:-1]) + 1
                named["first_step"] = np.tile(first_steps, runs)
            frames.append(pandas.DataFrame({**labels, **named}))
    return _with_whole_steps(pandas.concat(frames, ignore_index=True))


def _with_whole_steps(frame: "pandas.DataFrame") -> "pandas.DataFrame":
    """Keeps `first_step` as integers, although only the rows of logs have one."""
    return frame.astype({"first_step": "Int64"} if "first_step" in frame else {})


def summary_row(
    metric: str, covered: Mapping[str, int], sample: Sample, diverged: int
) -> dict[str, Any]:
    """Returns the columns of a summary, but for its labels."""
    counts = {"runs": len(sample.values), "diverged": diverged}
    return {"metric": metric, **covered, **counts, **sample.summary()}


def summary_of(rows: Sequence[tuple[_Labels, Mapping[str, Any]]]) -> "pandas.DataFrame":
    """Returns the frame of these `summary_row`s, each after its labels."""
    _extras.require("frames", "summary", "pandas")
    import pandas

    taken = list(dict.fromkeys(name for _, row in rows for name in row))
    labels = pandas.DataFrame(_label_columns([labels for labels, _ in rows], taken))
    statistics = _with_whole_steps(pandas.DataFrame([row for _, row in rows]))
    if "first_step" in statistics:
        statistics.insert(2, "first_step", statistics.pop("first_step"))
    return pandas.concat([labels, statistics], axis=1)


def summary(parts: Sequence[tuple[_Labels, Content]]) -> "pandas.DataFrame":
    """Returns a row for each part and metric, at the part's last horizon."""
    rows = []
    for labels, content in parts:
        higher = content.settings.get("higher_is_better", ())
        for metric, values in content.values.items():
            sample = Sample(values[:, -1], metric in higher)
            steps = content.steps[-2:].tolist()
            covered = _titles.steps_covered(content.settings, metric, steps)
            row = summary_row(metric, covered, sample, content.diverged.sum())
            rows.append((labels, row))
    return summary_of(rows)
