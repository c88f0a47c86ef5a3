"""The accelerator's route gives the CPU's results, and its kernels lower for CUDA and never call the host."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.design_point.search import rounds
from jaxrel.design_point.search.penalty import Directions
from jaxrel.engine import device_samples, evaluation, kernel_validation, routes
from jaxrel.engine.hardware import platform
from jaxrel.engine.kernels import spans
from jaxrel.engine.kernels.threefry import derive_row_keys, draw_at_indices, draw_at_offsets
from jaxrel.engine.kernels.unrolled import Elements, is_worth_unrolling
from jaxrel.engine.kernels.vectorize import map_samples
from jaxrel.engine.tracing.cost import Cost
from jaxrel.sampling import chains, mixture, mixture_sampler, subsets
from jaxrel.sampling.integration import Integral
from jaxrel.sampling.simulation import Simulation
from jaxrel.surrogates import network

PROBLEM = rel.examples.load("rp8")
# A kernel may call only the GPU's own linear algebra, and XLA's allocation of an uninitialised array.
GPU_CUSTOM_CALLS = re.compile(r"cu(solver|blas|sparse)?_|AllocateBuffer")


pytestmark = pytest.mark.usefixtures("x64", "accelerator")


def use_cpu():
    return jax.default_device("cpu")


@pytest.fixture
def record_calls(monkeypatch):
    """`record_calls(module, name)` lists the keywords and the result of each call of that kernel."""

    def start_recording(module, name):
        kernel, seen = getattr(module, name), []

        def call_and_record(*args, **static):
            seen.append((static, kernel(*args, **static)))
            return seen[-1][1]

        monkeypatch.setattr(module, name, call_and_record)
        return seen

    return start_recording


def find_host_calls(kernel, *args, **static):
    # Passing only the leaves spares each pytree type a registration for export.
    leaves, structure = jax.tree.flatten(args)

    def call_flat(*leaves):
        return jax.tree.leaves(kernel.__wrapped__(*jax.tree.unflatten(structure, leaves), **static))

    jitted = jax.jit(call_flat)
    if callbacks := re.findall(r"\w+_callback|debug_print", str(jitted.trace(*leaves).jaxpr)):
        return callbacks  # which export would refuse
    text = jax.export.export(jitted, platforms=["cuda"])(*leaves).mlir_module()
    foreign = [name for name in re.findall(r"custom_call @(\w+)", text) if not GPU_CUSTOM_CALLS.match(name)]
    return foreign + re.findall(r"stablehlo\.(send|recv|infeed|outfeed)\b", text)


def find_counting_host_calls(problem, dtype):
    keys, span = derive_row_keys(0, problem.dimension), platform.get_span_size(problem.model.cost, 10**9)
    static = {"span": span, "dtype": dtype, "is_unrolled": is_worth_unrolling(problem.model.cost)}
    return find_host_calls(spans.count_outcomes, problem.model, keys, np.arange(spans.MAX_EDGES), 0.0, **static)


def test_a_callback_would_be_found():
    assert find_host_calls(platform.kernel()(lambda x: jax.pure_callback(np.sin, jax.typeof(x), x)), np.ones(3))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_monte_carlo(dtype):
    variables = {"a": rel.Gamma(mean=3, std=1), "b": rel.Beta(a=2, b=3), "c": rel.from_scipy(stats.t(5))}
    problem = rel.Problem(lambda a, b, c: a - b * c, variables)
    assert platform.get_block_size(problem.model.cost) > 10**5
    assert not find_counting_host_calls(problem, dtype)


def test_screening():
    keys = derive_row_keys(0, PROBLEM.dimension)
    assert not find_host_calls(spans.evaluate_span, PROBLEM.model, keys, 0, dtype="float32", span=2**22)
    assert not find_host_calls(spans.evaluate_indices, PROBLEM.model, keys, np.arange(64), dtype="float64")


def test_a_frame_and_its_gradient():
    frame = rel.examples.load("frame-12-storey")
    assert not find_counting_host_calls(frame, "float64")
    gradients = platform.kernel()(lambda model, points: jax.vmap(jax.value_and_grad(model.g))(points))
    assert not find_host_calls(gradients, frame.model, np.zeros((32, frame.dimension)))


@pytest.mark.parametrize(
    "optimizer",
    [rel.ImprovedHarmonySearch(), rel.PSO(), rel.ABC(), rel.MDM(rel.EVPS())],
    ids=lambda optimizer: type(optimizer).__name__,
)
def test_optimisers(optimizer):
    keys = derive_row_keys(0, 30).T
    shapes = jax.eval_shape(lambda: rounds.start_runs.__wrapped__(optimizer, keys, 8.0, PROBLEM.dimension))
    arguments = PROBLEM.model, optimizer, Directions(np.float64(1)), keys, shapes, np.array([0, 8])
    assert not find_host_calls(
        rounds.advance_runs, *arguments, block=platform.get_block_size(PROBLEM.model.cost), capacity=64
    )


@pytest.mark.parametrize("method", [network._MARQUARDT, network._LBFGS], ids=lambda method: method.name)
def test_training_a_network(method):
    rows = np.ones(64)
    data = network.Data(z=np.ones((64, 3)), y=rows[:, None], slopes=None, training=rows, validation=rows)
    assert not find_host_calls(
        network.train, derive_row_keys(0, 2).T, data, None, np.ones(8), 10, sizes=(3, 8, 1), method=method
    )


def test_sampling_a_network():
    surrogate = rel.load_surrogate(Path(__file__).parents[1] / "surrogates" / "fixtures" / "version-1.npz")
    assert not find_counting_host_calls(surrogate.problem, "float32")


def test_mixtures_and_chains():
    dimension, block = PROBLEM.dimension, platform.get_block_size(PROBLEM.model.cost)
    fixed = mixture_sampler._stack_components(
        mixture.GaussianMixture([mixture.build_wide_component(1.0, 3.0, dimension)]), derive_row_keys(0, dimension + 1)
    )
    state = np.array([0, block]), np.zeros(block, bool)
    assert not find_host_calls(
        evaluation._run_fused_steps,
        PROBLEM.model,
        fixed,
        state,
        stepper=mixture_sampler._DRAW_AND_SUM,
        steps=1,
        block=block,
    )
    fixed = chains._Fixed(derive_row_keys(0, dimension), np.ones(dimension), np.float64(0), np.int64(0))
    shape = chains.CHAIN_LENGTH, dimension, chains.MAX_CHAINS
    state = chains._State(np.zeros(shape), np.zeros(shape[::2]), np.float64(1))
    assert not find_host_calls(
        evaluation._run_fused_steps, PROBLEM.model, fixed, state, stepper=chains._WALK, steps=9, block=block
    )


# The accelerator's route, which runs on the CPU where there is no accelerator.

# It fails, is undefined, and is exactly 0, each in some samples.
MIXED = rel.Problem(
    lambda R, S: jnp.where(S < 0.6, 0, jnp.sqrt(R - 2) - S),
    {"R": rel.Normal(mean=5, std=1), "S": rel.Gumbel(mean=0.9, std=0.2)},
)
WIDE = rel.Problem(lambda x: 18 - jnp.sum(x), {"x": rel.Exponential(mean=np.ones(12))})


def compute_totals(problem, stops, **options):
    every = problem.model.build_evaluator().create_samples(7).tallies(stops, **options)
    return [total for total in every if total.samples in stops]


@pytest.mark.parametrize(
    ("problem", "is_unrolled"), [(MIXED, True), (MIXED, False), (WIDE, False)], ids=["unrolled", "pairs", "singly"]
)
@pytest.mark.parametrize("look_ahead", [True, False])
def test_the_same_failures_at_every_stop(problem, is_unrolled, look_ahead, monkeypatch):
    if is_unrolled:
        monkeypatch.setattr(device_samples, "_MIN_UNROLLED_SAMPLES", 0)
        monkeypatch.setattr(routes, "SETTINGS", routes.Settings(unrolled_compilation=0))
    monkeypatch.setattr(platform, "_MAX_DEVICE_BLOCK", 1024)  # so that a piece has several spans
    stops = [*range(1, 1500, 13), 2048, 2049, 2560, 9999]  # more in the first span than one call takes
    with use_cpu():
        expected = compute_totals(problem, stops, look_ahead=True)
    assert compute_totals(problem, stops, look_ahead=look_ahead) == expected
    assert compute_totals(problem, stops[-3:], look_ahead=look_ahead, start=expected[50]) == expected[-3:]
    assert expected[-1].failed and problem.model.code.fault is None
    assert problem is WIDE or all(expected[-1])


def test_counters_past_32_bits():
    keys, first, offsets = derive_row_keys(1, 3), np.int64(5 * 2**33 - 64), np.arange(64, dtype=np.uint32)
    after, at = jax.jit(lambda: (draw_at_offsets(keys, first, offsets), draw_at_indices(keys, first + offsets)))()
    np.testing.assert_array_equal(after, at)


@pytest.mark.parametrize(("samples", "target"), [(10**4, None), (30_000, None), (10**9, 0.02)])
def test_a_run_draws_less_than_one_span_too_many(samples, target, record_calls, monkeypatch):
    monkeypatch.setattr(platform, "_MAX_DEVICE_BLOCK", 1024)
    calls = record_calls(spans, "count_outcomes")
    rel.monte_carlo(MIXED, 100)
    calls.clear()  # of kernel validation
    estimate = rel.monte_carlo(MIXED, samples, target_cov=target)
    assert estimate.samples <= sum(static["span"] for static, _ in calls) < estimate.samples + 1024


def test_a_costly_g_fills_the_device():
    cost = Cost(operations=10**6, width=4096)
    assert platform.get_span_size(cost, 10**6) >= 2**16


def test_running_out_of_device_memory_shrinks_the_block(monkeypatch):
    problem = rel.Problem(lambda x: 20 - jnp.sum(x * x), {"x": rel.Normal(mean=np.zeros(12), std=1)})
    tally, spans_used = spans.count_outcomes, []

    def count_with_limited_memory(*args, span, **static):
        # It fits at first, as when another process takes the memory during the run.
        if span > 512 and len(spans_used) > 11:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 GiB.")
        spans_used.append(span)
        return tally(*args, span=span, **static)

    monkeypatch.setattr(platform, "_MAX_DEVICE_BLOCK", 2048)
    monkeypatch.setattr(spans, "count_outcomes", count_with_limited_memory)
    estimate = rel.monte_carlo(problem, 20_000)
    with use_cpu():
        expected = rel.monte_carlo(problem, 20_000)
    assert set(spans_used) == {2048, 512} and not estimate.warnings
    np.testing.assert_array_equal(estimate.history["pf"], expected.history["pf"])


def test_blocks_follow_the_memory(monkeypatch):
    class Small:
        def memory_stats(self):
            return {"bytes_limit": 2**28}

    large = platform.get_block_size(WIDE.model.cost)
    monkeypatch.setattr(platform, "get_devices", lambda: [Small()])
    assert platform.get_block_size(WIDE.model.cost) * 12 * 8 <= 2**28 / 16 < large * 12 * 8


def test_a_wrong_count_sends_the_run_to_numpy(monkeypatch):
    problem = rel.Problem(lambda x: 1.5 - x * x * x, {"x": rel.Normal(mean=0, std=1)})
    monkeypatch.setattr(spans, "count_outcomes", lambda *args, **static: jnp.zeros((spans.MAX_EDGES - 1, 3), int))
    estimate = rel.monte_carlo(problem, 5000)
    problem.model.code.fault = None
    with use_cpu():
        assert estimate.pf == rel.monte_carlo(problem, 5000).pf
    assert kernel_validation.FAULT in estimate.warnings


def test_unrolled_arrays_compute_as_whole_ones():
    matrix = np.arange(12.0).reshape(4, 3)

    def function(matrix, x):
        a, b = jnp.split(x, [2])
        grid = jnp.concatenate([b[::-1], a, jnp.ones(2), x[1::2], x[:1]]).reshape(2, 3, 2)
        batched = jnp.einsum("ibk,kb->bi", grid, x.reshape(2, 3))
        moved = jnp.stack(jnp.unstack(grid.transpose(2, 0, 1), axis=1), axis=-1)
        steps = matrix @ x[3:], batched, moved.max(axis=(0, 2)), grid.prod(axis=1), (x > 0).any(), a[:, None] + b
        return *steps, jnp.sort(x)[1:] * x[0], jnp.outer(x, x) @ x  # these two need whole arrays

    x = np.random.default_rng(0).standard_normal((6, 5))
    unrolled = jax.jit(lambda x: map_samples(function, matrix, Elements(list(x), (6,), 5)))(x)
    for own, expected in zip(unrolled, jax.jit(jax.vmap(function, (None, 1), -1))(matrix, x), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-12)


@pytest.mark.slow
def test_screening_selects_on_the_device(record_calls):
    cheap = rel.Problem(lambda R, S: jnp.where(S < 0.6, 0, jnp.sqrt(R - 2.05) - S), MIXED.variables)
    with use_cpu():
        expected = rel.monte_carlo(MIXED, 210_001, screen=cheap)
    predictions, checks = record_calls(spans, "evaluate_span"), record_calls(spans, "evaluate_indices")
    estimate = rel.monte_carlo(MIXED, 210_001, screen=cheap)
    assert (estimate.calls, estimate.ci, estimate.undefined) == (expected.calls, expected.ci, expected.undefined)
    np.testing.assert_array_equal(estimate.history["pf"], expected.history["pf"])
    assert predictions and all(isinstance(g, jax.Array) for _, g in predictions)
    assert estimate.calls <= sum(len(g) for _, g in checks)


def test_weights_are_summed_on_the_device(record_calls):
    def sample():
        sim = Simulation(MIXED, 0.01, None, 3)
        integral = Integral(
            "", sim, [sampler := mixture_sampler.MixtureSampler(sim, [mixture.build_wide_component(1, 2, 2)])]
        )
        for count in 100, 4900:
            integral.add_round(np.array([count]))
        estimate, (weight, u, g) = integral.build_estimate(), max(sampler._heaviest.values(), key=lambda each: each[0])
        return estimate.pf, *estimate.ci, estimate.undefined, estimate.calls, weight, *u, g

    with use_cpu():
        expected = sample()
    calls = record_calls(evaluation, "_run_fused_steps")
    np.testing.assert_allclose(sample(), expected, rtol=1e-5)
    assert calls and all(sum(leaf.size for leaf in jax.tree.leaves(state)) < 30 for _, (state, *_) in calls)


def test_chains_stay_on_the_device():
    def run():
        return subsets.run_levels(Simulation(MIXED, 0.01, None, 3), (1, 1), 20_000)

    with use_cpu():
        expected = run()
    own = run()
    assert own.levels
    moved, _ = chains.Chains(Simulation(MIXED, 0.01, None, 3), 1).move_points(own.batch.u[:9], np.full(9, -1.0), 0.0)
    assert moved.shape == (9, 2) and not np.any(MIXED.g(moved) > 0)
    np.testing.assert_allclose(own.batch.u, expected.batch.u, atol=1e-5)
    np.testing.assert_allclose(own.batch.weights, expected.batch.weights)


def test_the_default_device_decides_the_route():
    assert not platform.on_cpu()
    for device in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            assert platform.on_cpu()


def test_float32_products_keep_their_digits():
    matrix = np.eye(40)

    def g(x):
        return jax.lax.fori_loop(0, 3, lambda _, x: jnp.tanh(matrix @ x), x) @ x

    model = rel.Problem(g, {"x": rel.Normal(mean=np.zeros(40), std=1)}).model
    text = jax.jit(model.g).lower(np.zeros(40, np.float32)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert len(products) == 2 and all("HIGHEST" in line for line in products)
