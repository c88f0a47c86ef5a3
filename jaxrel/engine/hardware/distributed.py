"""The processes of a `jax.distributed` job that share one call. A single process communicates nothing."""

import functools
import itertools
import json
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrel.engine.seeded_samples import SeededSamples, Tally

# All frames have one size, so that processes at different exchanges can still report an error to each other.
_FRAME_BYTES = 4096
_LAST, _MORE, _FAILED = range(3)  # a frame's first byte
_SECONDS_PER_ROUND = 2.0


class ProcessGroup:
    """A context manager: an exception that leaves the block in one process raises in all."""

    def __init__(self, *, alone: bool = False) -> None:
        self.size = 1 if alone else jax.process_count()
        self.index = 0 if alone else jax.process_index()
        self._last_frames: jax.Array | None = None

    def __enter__(self) -> "ProcessGroup":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: object) -> None:
        if error is None:
            self.gather(None)  # receives the error of a process that fails after the last exchange
        elif self.size > 1 and not self._has_ended():
            self._exchange_frames(_FAILED, f"{kind.__name__}: {error}".encode())

    def _has_ended(self) -> bool:
        try:
            return self._last_frames is not None and _FAILED in np.asarray(self._last_frames)[:, 0]
        except jax.errors.JaxRuntimeError:  # the connection is lost
            return True

    def gather(self, value: Any) -> list[Any]:
        """Return each process's `value`, which must be JSON-serialisable."""
        if self.size == 1:
            return [value]
        unsent, texts = json.dumps(value).encode(), [b""] * self.size
        while True:
            frames = self._exchange_frames(_MORE if len(unsent) >= _FRAME_BYTES else _LAST, unsent)
            unsent, parts = unsent[_FRAME_BYTES - 1 :], [frame[1:].tobytes().rstrip(b"\0") for frame in frames]
            for index in np.flatnonzero(frames[:, 0] == _FAILED):
                raise RuntimeError(f"Process {index} stopped with {parts[index].decode(errors='replace')}")
            texts = [text + part for text, part in zip(texts, parts, strict=True)]
            if _MORE not in frames[:, 0]:
                return [json.loads(text) for text in texts]

    def broadcast_first(self, value: Any) -> Any:
        return self.gather(None if self.index else value)[0]

    def check_equal(self, **arguments: Any) -> None:
        first, *others = self.gather(arguments)
        for (index, other), name in itertools.product(enumerate(others, 1), arguments):
            if other[name] != first[name]:
                raise ValueError(
                    f"Process {index} has {name}={other[name]!r}, but process 0 has {name}={first[name]!r}. "
                    "The processes share one run, so all must pass the same arguments."
                )

    def iterate_tallies(
        self, samples: SeededSamples, stops: Iterable[int], *, look_ahead: bool, start: Tally
    ) -> Iterator[Tally]:
        """As `SeededSamples.tallies`, in rounds that the processes divide according to their speed."""
        if self.size == 1:
            yield from samples.tallies(stops, look_ahead=look_ahead, start=start)
            return
        total, capacities = start, self.gather(samples.block)
        for stop in stops:
            while total.samples < stop:
                length, capacity = min(sum(capacities), stop - total.samples), capacities[self.index]
                edges = [
                    total.samples + length * each // sum(capacities) for each in (0, *itertools.accumulate(capacities))
                ]
                first, last = edges[self.index : self.index + 2]
                start_time, own = time.perf_counter(), Tally(first)
                if last > first:
                    *_, own = samples.tallies([last], look_ahead=True, start=own)
                    capacity = int((last - first) * _SECONDS_PER_ROUND / (time.perf_counter() - start_time)) + 1
                capacities, *counts = zip(*self.gather([capacity, *own[1:]]), strict=True)  # type: ignore[assignment]
                total = total.add_counts(edges[-1], map(sum, counts))
                yield total

    def _exchange_frames(self, status: int, text: bytes) -> np.ndarray:
        frame = np.frombuffer((bytes([status]) + text)[:_FRAME_BYTES].ljust(_FRAME_BYTES, b"\0"), np.uint8)
        rows, replicate = _build_all_gather()
        (device,) = rows.addressable_devices
        own = [jax.device_put(frame[None], device)]
        frames = jax.make_array_from_single_device_arrays((self.size, _FRAME_BYTES), rows, own)
        self._last_frames = replicate(frames).addressable_data(0)
        return np.asarray(self._last_frames)


@functools.cache
def _build_all_gather() -> tuple[NamedSharding, Callable[[jax.Array], jax.Array]]:
    """Over one device of each process: `multihost_utils` would need them all to have equally many."""
    by_process = {device.process_index: device for device in reversed(jax.devices())}
    mesh = Mesh(np.array([by_process[index] for index in sorted(by_process)]), ("process",))
    replicated = NamedSharding(mesh, PartitionSpec())
    return NamedSharding(mesh, PartitionSpec("process")), jax.jit(lambda frames: frames, out_shardings=replicated)
