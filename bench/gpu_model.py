"""Compile a kernel for a GPU that need not be there, and count what the compiled program does.

It guides work without a card, and needs `jax[cuda13]`. The launches and bytes are read from XLA's scheduled program.
They are not times: `gpu.py` measures those. With `JAX_PLATFORMS=cpu`, and this directory on the path:

    counts = compile_for(H100, lambda x: jnp.sum(jnp.exp(x)), jax.ShapeDtypeStruct((2**20,), "float32"))
    print(counts, counts.text)
"""

import contextlib
import dataclasses
import functools
import math
import re
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from jaxrel.engine.hardware import platform


class Card(NamedTuple):
    name: str
    capability: tuple[int, int]
    cores: int  # multiprocessors, of 128 float32 units each
    gigahertz: float
    bandwidth: float  # bytes a second
    memory: int
    cache: int
    shared_memory: int  # of a core
    threads: int  # of a core


H100 = Card("H100", (9, 0), 132, 1.98, 3.352e12, 80 * 2**30, 50 * 2**20, 228 * 2**10, 2048)


@functools.cache
def _device(card: Card) -> Any:
    description = f"""
        gpu_device_info {{
          cuda_compute_capability {{ major: {card.capability[0]} minor: {card.capability[1]} }}
          core_count: {card.cores} fpus_per_core: 128 clock_rate_ghz: {card.gigahertz}
          memory_bandwidth: {int(card.bandwidth)} device_memory_size: {card.memory} l2_cache_size: {card.cache}
          threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: {card.threads}
          shared_memory_per_block: 49152 shared_memory_per_core: {card.shared_memory}
          shared_memory_per_block_optin: {card.shared_memory - 1024}
          registers_per_core_limit: 65536 registers_per_block_limit: 65536
          block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
        }}
        platform_name: "CUDA" device_description_str: "{card.name}"
        dnn_version_info {{ major: 9 minor: 12 }} runtime_version {{ major: 13 }}
    """
    return topologies.get_topology_desc(card.name, "cuda", target_config=description, topology="1x1x1").devices[0]


@contextlib.contextmanager
def as_on_a_gpu() -> Iterator[None]:
    """jaxrel makes the choices that it makes for an accelerator, wherever the code then runs."""
    with mock.patch.object(jax, "default_backend", lambda: "gpu"), jax.enable_x64(True):
        yield


@dataclasses.dataclass(frozen=True)
class Counts:
    """For one call of a kernel, with each loop's body counted as often as it runs."""

    launches: float = 0
    read: float = 0  # bytes of device memory, as if there were no cache
    written: float = 0
    transfers: float = 0  # to the host: the result, and each decision of a branch or of a loop of unknown length
    to_host: float = 0  # bytes of the result
    scratch: float = 0  # bytes
    peak: float = 0  # bytes, with the arguments and the result
    seconds_to_compile: float = 0  # of the processor, so that other work on the machine does not count
    text: str = dataclasses.field(default="", repr=False)

    @property
    def moved(self) -> float:
        return self.read + self.written

    def plus(self, other: "Counts", times: float = 1) -> "Counts":
        pairs = zip(dataclasses.astuple(self)[:4], dataclasses.astuple(other), strict=False)
        return Counts(*(own + times * its for own, its in pairs))


def compile_for(card: Card, kernel: Callable[..., Any], *args: Any, trips: float = 1, **static: Any) -> Counts:
    """`kernel(*args, **static)`: a `platform.kernel` or a plain function, with arrays or `ShapeDtypeStruct`s.

    A loop whose length XLA does not know is counted `trips` times.
    """
    leaves, structure = jax.tree.flatten(args)
    function, sharding = getattr(kernel, "__wrapped__", kernel), jax.sharding.SingleDeviceSharding(_device(card))

    def flat(*leaves: Any) -> Any:
        return jax.tree.leaves(function(*structure.unflatten(leaves), **static))

    with as_on_a_gpu():
        arrays = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=sharding) for each in arrays]
        began = time.process_time()
        compiled = platform.jit(flat, None).__wrapped__.lower(*shapes).compile()
    took, memory, text = time.process_time() - began, compiled.memory_analysis(), compiled.as_text()
    return dataclasses.replace(
        (counts := _Program(text, trips).run("ENTRY")),
        transfers=counts.transfers + 1,
        to_host=memory.output_size_in_bytes,
        scratch=memory.temp_size_in_bytes,
        peak=memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes,
        seconds_to_compile=took,
        text=text,
    )


# Reading XLA's text.

_INSTRUCTION = re.compile(r"\s*(ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "after-all"}


class _Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    inside: str  # the brackets
    attributes: str

    @property
    def operands(self) -> list[str]:
        return re.findall(r"%([^\s,]+)", self.inside)

    def called(self, role: str) -> list[str]:
        found = re.search(rf"\b{role}=(\{{.*?\}}|%[^\s,]+)", self.attributes)
        return re.findall(r"%([^\s,}]+)", found[1]) if found else []

    def _arrays(self) -> list[tuple[int, int]]:
        found = re.findall(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]", self.shape)
        return [(int(bits or 8), math.prod(map(int, filter(None, sizes.split(","))))) for bits, sizes in found]

    @property
    def bytes(self) -> float:
        return sum(bits * size / 8 for bits, size in self._arrays())


class _Program:
    def __init__(self, text: str, trips: float) -> None:
        self._trips, self._bodies, self._roots, name = trips, {}, {}, ""
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                self._bodies[name := "ENTRY" if header[1] else header[2]] = {}
            elif name and (found := _INSTRUCTION.match(line)):
                self._bodies[name][found[2]] = step = _Instruction(*found.groups("")[1:])
                if found[1]:
                    self._roots[name] = step

    def run(self, name: str) -> Counts:
        total, body = Counts(), self._bodies[name]
        for step in body.values():
            if step.opcode == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)"', step.attributes)
                trip = self.run(*step.called("body"))
                trip = trip if known else trip.plus(self.run(*step.called("condition"))).plus(Counts(transfers=1))
                total = total.plus(trip, int(known[1]) if known else self._trips)
            elif step.opcode == "conditional":
                roles = "branch_computations", "true_computation", "false_computation"
                branches = [self.run(each) for role in roles for each in step.called(role)]
                total = total.plus(max(branches, key=lambda each: each.moved)).plus(Counts(transfers=1))
            elif step.opcode in ("call", "async-start"):
                total = total.plus(self.run(*step.called("to_apply") or step.called("calls")))
            elif step.opcode in ("fusion", "fusion-start"):
                total = total.plus(self._fusion(*step.called("calls")))
            elif step.opcode not in _NO_LAUNCH and not step.opcode.endswith("-done"):
                operands = [body[each] for each in step.operands]
                written = step.bytes
                if step.opcode == "custom-call" and step.shape[0] == "(":  # a library's workspace is no traffic
                    written = step._replace(shape=re.sub(r"s8\[\d+\]", "", step.shape)).bytes
                total = total.plus(Counts(1, sum(each.bytes for each in operands), written))
        return total

    def _fusion(self, name: str) -> Counts:
        """An array that is only sliced is read in part, and one that is updated in place is written in part."""
        body, root, total = self._bodies[name], self._roots[name], Counts(launches=1)

        def read(step: _Instruction) -> float:
            parts = 0.0
            for user in (each for each in body.values() if step.name in each.operands):
                is_first = user.operands[0] == step.name
                if user.opcode == "bitcast":
                    parts += read(user)
                elif not (is_first and user.opcode in ("dynamic-update-slice", "scatter")):
                    is_part = is_first and user.opcode in ("slice", "dynamic-slice", "gather")
                    parts += user.bytes if is_part else math.inf
            return min(parts, step.bytes)

        def written(step: _Instruction) -> float:
            if step.opcode in ("tuple", "bitcast"):
                return sum(written(body[each]) for each in step.operands)
            update = {"dynamic-update-slice": 1, "scatter": -1}.get(step.opcode)
            return body[step.operands[update]].bytes if update else step.bytes

        for step in body.values():
            if step.opcode == "parameter":
                total = total.plus(Counts(read=read(step)))
        return total.plus(Counts(written=written(root)))
