"""What `Results`, `Sweep`, `Comparison` and `Tuned` share: runs with labels."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from optax_adasgd import _extras
from optax_adasgd.results import _titles
from optax_adasgd.results._statistics import Sample
from optax_adasgd.results.files import Content, Saved

if TYPE_CHECKING:
    import pandas

_Labels: TypeAlias = Mapping[str, Any]
# Some runs, and the columns that tell them from the others in a frame.
Part: TypeAlias = tuple[_Labels, Content]
_LONG = ("run", "step", "metric", "value", "diverged", "first_step")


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


def _with_whole_steps(frame: "pandas.DataFrame") -> "pandas.DataFrame":
    """Keeps `first_step` as integers, although only the rows of logs have one."""
    return frame.astype({"first_step": "Int64"} if "first_step" in frame else {})


def _long_columns(content: Content, metric: str) -> dict[str, Any]:
    """Returns the columns of `to_frame` for one metric, but for the labels."""
    runs, horizons = content.values[metric].shape
    columns = {
        "run": np.repeat(content.settings["first_run"] + np.arange(runs), horizons),
        "step": np.tile(content.steps, runs),
        "metric": metric,
        "value": content.values[metric].ravel(),
        "diverged": np.repeat(content.diverged, horizons),
    }
    if _titles.is_log(content.settings, metric):
        first_steps = _titles.first_steps(content.settings, content.steps.tolist())
        columns["first_step"] = np.tile(first_steps, runs)
    return columns


def _summary_row(content: Content, metric: str) -> dict[str, Any]:
    """Returns a row of `summary`, but for the labels."""
    settings = content.settings
    is_higher_better = metric in settings.get("higher_is_better", ())
    sample = Sample(content.values[metric][:, -1], is_higher_better)
    return {
        "metric": metric,
        **_titles.steps_covered(settings, metric, content.steps[-2:].tolist()),
        "runs": len(content.diverged),
        "diverged": content.diverged.sum(),
        **sample.summary(),
    }


class Labelled(Saved):
    """An outcome that consists of one or more sets of runs, each with its labels."""

    def _parts(self) -> Sequence[Part]:
        """Returns each set of runs, with its labels."""
        raise NotImplementedError

    def to_frame(self) -> "pandas.DataFrame":
        """Returns a pandas frame with a row for each metric, run and horizon.

        The columns are `run`, `step`, `metric`, `value` and `diverged`. If there are
        logs, `first_step` is the first step that a log's mean covers. Before these, a
        comparison has the column `optimizer`, and a sweep or a tuning has one for each
        hyperparameter.

        Raises:
            ImportError: If pandas is not installed.
        """
        _extras.require("frames", "to_frame", "pandas")
        import pandas

        all_labels, contents = zip(*self._parts(), strict=True)
        frames = [
            pandas.DataFrame({**labels, **_long_columns(content, metric)})
            for labels, content in zip(
                _label_columns(all_labels, _LONG), contents, strict=True
            )
            for metric in content.values
        ]
        return _with_whole_steps(pandas.concat(frames, ignore_index=True))

    def summary(self) -> "pandas.DataFrame":
        """Returns a pandas frame of each metric's statistics at the last horizon.

        It has a row for each metric, and for each optimizer or grid point, which the
        first columns name. The others are `metric`, `step`, `runs`, `diverged`, `mean`,
        `sem` (the standard error of the mean) and `median`. If there are logs,
        `first_step` is the first step that a log's mean covers. The quantiles `q90`,
        `q99` and `q99.9` follow if there are enough runs for a finite 95% confidence
        interval, which takes 36, 368 and 3,688 runs respectively. Where higher is
        better, these columns are `q10`, `q1` and `q0.1`.

        The median is NumPy's. The other quantiles are those of `Results.quantile`.

        Raises:
            ImportError: If pandas is not installed.
        """
        _extras.require("frames", "summary", "pandas")
        import pandas

        all_labels = []
        rows = []
        for labels, content in self._parts():
            for metric in content.values:
                all_labels.append(labels)
                rows.append(_summary_row(content, metric))
        statistics = _with_whole_steps(pandas.DataFrame(rows))
        if "first_step" in statistics:
            statistics.insert(2, "first_step", statistics.pop("first_step"))
        named = _label_columns(all_labels, [*statistics.columns, "best"])
        return pandas.concat([pandas.DataFrame(named), statistics], axis=1)
