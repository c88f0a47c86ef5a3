"""The DataFrame that `compare` returns. It is apart so that pandas loads only when it is needed."""

from typing import Any

from jaxrel.benchmarking import statistics
from jaxrel.benchmarking.statistics import FriedmanTest, Runs
from jaxrel.engine.options import check_fraction
from jaxrel.io.frames import TextSafeColumn, TextSafeFrame


class ComparisonColumn(TextSafeColumn):
    """A column or a row of a `Comparison`."""

    @property
    def _constructor_expanddim(self) -> type["Comparison"]:
        return Comparison


class Comparison(TextSafeFrame):
    """A DataFrame with `results[problem, optimizer]`, whose labels stay text in a spreadsheet and in LaTeX.

    Its tests use the rows that are present, so select some rows to leave out a problem or an optimiser.
    """

    _metadata = ["results", "_runs"]  # noqa: RUF012
    _runs: dict[tuple[Any, Any], Runs]
    _constructor_sliced = ComparisonColumn

    @classmethod
    def from_runs(cls, rows: list[dict[str, Any]], runs: dict[tuple[Any, Any], Runs]) -> "Comparison":
        table = cls(rows)
        table.results, table._runs = {pair: each.result for pair, each in runs.items()}, runs
        return table

    def run_friedman_test(self, *, alpha: float = 0.05) -> FriedmanTest:
        """Test whether the optimisers' ranks differ over the problems.

        Args:
            alpha: The significance level of the critical difference.

        Returns:
            The `statistic`, `p_value`, `mean_ranks` and `critical_difference`.

        Raises:
            ValueError: If there are fewer than 3 optimisers or 2 problems.
        """
        labels, scores = self._score_runs()
        return statistics.run_friedman_test(labels, list(scores.values()), check_fraction("alpha", alpha))

    def compare_pairs(self, *, by_problem: bool = True, alpha: float = 0.05) -> "Comparison":
        """Test every pair of optimisers.

        Args:
            by_problem: If true, a Mann-Whitney test of the runs on each problem. If false, one Wilcoxon signed-rank
                test of the effect sizes over the problems, whose p-value is at least 2^(1 - problems).
            alpha: The level for the column `significant`.

        Returns:
            A row for each pair `first`, `second`. `effect_size` is Vargha and Delaney's A12, or its mean over the
            problems: the probability that a run of `first` beats one of `second`. `p_value` is two-sided, with Holm's
            correction over the pairs; `unadjusted_p_value` is without it.

        Raises:
            ValueError: If there is only one optimiser, or `by_problem` is false and there is only one problem.
        """
        alpha, (labels, scores) = check_fraction("alpha", alpha), self._score_runs()
        if len(labels) < 2 or (len(scores) < 2 and not by_problem):
            raise ValueError("compare_pairs needs at least 2 optimisers, and with by_problem=False 2 problems.")
        if not by_problem:
            return Comparison(statistics.compare_pairs(labels, list(scores.values()), alpha))
        return Comparison(
            {"problem": problem, **row}
            for problem, each in scores.items()
            for row in statistics.compare_pairs(labels, [each], alpha)
        )

    def group_runs(self) -> dict[Any, dict[Any, Runs]]:
        """Return the runs of the rows that are present, by problem and then by optimiser."""
        runs = getattr(self, "_runs", {})
        pairs = list(zip(self.get("problem", ()), self.get("optimizer", ()), strict=False))
        if not pairs or any(pair not in runs for pair in pairs):
            raise ValueError(
                "This needs rows from one call of compare, with the columns 'problem' and 'optimizer' unchanged."
            )
        problems, optimizers = (dict.fromkeys(labels) for labels in zip(*pairs, strict=True))
        if len(set(pairs)) < len(problems) * len(optimizers):
            raise ValueError("The rows must hold every optimiser on every problem. Leave out whole ones.")
        return {problem: {label: runs[problem, label] for label in optimizers} for problem in problems}

    def _score_runs(self) -> tuple[list[Any], dict[Any, Any]]:
        """Return the optimisers' labels, and their runs' scores by problem."""
        grouped = self.group_runs()
        return list(next(iter(grouped.values()))), {name: statistics.score_runs(each) for name, each in grouped.items()}
