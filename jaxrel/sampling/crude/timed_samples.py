"""Crude samples of a problem over time, counted by when they first fail."""

from collections.abc import Generator, Sequence

import numpy as np

from jaxrel.engine.seeded_samples import Tally
from jaxrel.model.model import Model
from jaxrel.model.over_time import OverTime, build_passage_model
from jaxrel.sampling.passages import Passages

_CHUNK_OPERATIONS = 10**10  # more spread the cost of a call, and report progress less often


class TimedSamples:
    """The samples of `SeededSamples`, whose `passages` hold all that have been tallied."""

    def __init__(self, model: Model, timeline: OverTime, seed: int, dtype: str) -> None:
        self._evaluator = build_passage_model(model).build_evaluator()
        self._samples = self._evaluator.create_samples(seed, dtype)
        self._chunk_size = int(np.clip(_CHUNK_OPERATIONS // model.cost.operations, 256, self._samples.MAX_CHUNK_SIZE))
        self._timeline, self.passages = timeline, Passages.from_codes(timeline, 0, np.empty(0))

    def iterate_tallies(self, stops: Sequence[int], *, look_ahead: bool) -> Generator[Tally, None, None]:
        total = Tally()
        for stop in stops:
            self._evaluator.expected_calls = stops[-1] if look_ahead else total.samples
            while total.samples < stop:
                end = min(total.samples + self._chunk_size, stop)
                codes = self._samples.evaluate_indices(np.arange(total.samples, end))
                failed = codes[codes != 0]
                self.passages = self.passages.merge(Passages.from_codes(self._timeline, len(codes), failed))
                total = total.add_counts(end, ((failed > 0).sum(), (~(failed > 0)).sum(), 0))
                yield total
