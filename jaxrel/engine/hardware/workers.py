"""Spread compiled calls over the cores and devices, in chunks short enough for Ctrl-C."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from jaxrel.engine.hardware import placement, platform

_SECONDS_PER_CHUNK = 0.2  # each call maps its scratch memory afresh, which short ones would not repay
_MIN_THREADED_SECONDS = 3e-3


class Pool:
    """A thread pool for each device, used in rotation. On exit, tasks that have not started are cancelled."""

    def __init__(self, threads: int, devices: Sequence[Any]) -> None:
        each = -(-threads // len(devices))
        self._pools = {device: ThreadPoolExecutor(each, thread_name_prefix="jaxrel") for device in devices[:threads]}
        self._device_cycle = itertools.cycle(self._pools)

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *exception: object) -> None:
        for wait in (False, True):  # no device may start on more while another is awaited
            for pool in self._pools.values():
                pool.shutdown(wait, cancel_futures=True)

    def submit[T](self, function: Callable[..., T], *args: Any) -> Future[T]:
        device, enter_placement = next(self._device_cycle), placement.capture_placement()

        def call_on_device() -> T:
            with enter_placement(), platform.use_device(device):
                return function(*args)

        return self._pools[device].submit(call_on_device)


class Workers[T]:
    """Runs `task(start, stop)` over ranges of samples, on `devices` or else on the calling thread's own.

    The clock decides only how a range is cut into chunks, never which samples are drawn. Use it in a
    `with` block: on leaving, even by an interrupt, the chunks that have not begun are dropped.
    """

    def __init__(
        self, task: Callable[[int, int], T], threads: int, block: int, longest: int, devices: Sequence[Any] = ()
    ) -> None:
        self._task, self._threads, self._block, self._max_chunk = task, threads, block, longest
        self._chunk = block
        self._seconds_per_sample: float | None = None
        self._devices = devices
        self._pool: Pool | None = None  # most runs are too short to need one

    def __enter__(self) -> "Workers[T]":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool:
            self._pool.__exit__()

    def run(self, start: int, stops: Iterable[int]) -> Iterator[tuple[int, T]]:
        """Yield (end of chunk, result) in order, up to the last of `stops`; a chunk ends at each stop."""
        pending: deque[tuple[int, Future[T]]] = deque()
        for stop in stops:
            for end in self._split_range(start, stop):
                if not pending and not self._should_use_threads(stop - start):
                    yield end, self._run_chunk(start, end)
                else:
                    self._pool = self._pool or Pool(self._threads, self._devices or platform.get_devices()[:1])
                    pending.append((end, self._pool.submit(self._run_chunk, start, end)))
                start = end
                if len(pending) > 2 * self._threads:
                    end, future = pending.popleft()
                    yield end, future.result()
        for end, future in pending:
            yield end, future.result()

    def _should_use_threads(self, samples: int) -> bool:
        if self._threads == 1 or samples <= self._block:
            return False
        if self._seconds_per_sample is None:  # the first call compiles: once and interruptibly, or once a device
            return len(self._devices) > 1
        return samples * self._seconds_per_sample > _MIN_THREADED_SECONDS

    def _split_range(self, start: int, stop: int) -> Iterator[int]:
        """Yield the end of each chunk, in rounds of one equal chunk per thread, so that all finish together."""
        while start < stop:
            blocks_left = -(-stop // self._block) - start // self._block
            rounds = -(-blocks_left // (self._threads * (self._chunk // self._block)))
            blocks = -(-blocks_left // (self._threads * rounds))
            for _ in range(self._threads):
                if start < stop:
                    start = min(stop, (start // self._block + blocks) * self._block)
                    yield start

    def _run_chunk(self, start: int, stop: int) -> T:
        start_time = time.perf_counter()
        result = self._task(start, stop)
        self._seconds_per_sample = rate = max(time.perf_counter() - start_time, 1e-6) / (stop - start)
        self._chunk = int(min(max(_SECONDS_PER_CHUNK / rate, self._block), self._max_chunk))
        return result
