"""One step of each rule, against plain loops that are given the same uniform numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.optimizers.members import draw_uniforms

pytestmark = pytest.mark.usefixtures("x64")

LOW, HIGH = np.array([-1.0, -2.0, 0.0]), np.array([1.0, 2.0, 3.0])
KEY = jax.random.key(5)


def compute_sphere(points):
    return ((points - 0.7) ** 2).sum(axis=1)


def build_state_after(optimizer, rounds):
    @jax.jit
    def run_round(state, key):
        points, state = optimizer.ask(key, state)
        return optimizer.tell(state, points, compute_sphere(points))

    state = optimizer.init(jax.random.key(0), LOW, HIGH)
    for index in range(rounds):
        state = run_round(state, jax.random.key(100 + index))
    return jax.tree.map(np.asarray, state)


def ask(optimizer, state):
    return jax.tree.map(np.asarray, jax.jit(optimizer.ask)(KEY, state))


def tell(optimizer, state, points, fitness):
    return jax.tree.map(np.asarray, jax.jit(optimizer.tell)(state, points, np.asarray(fitness, float)))


def draw_numbers(key, count, shape):
    return np.array(draw_uniforms(key, count, shape))


@pytest.mark.slow
def test_uniforms_are_uniform_independent_and_the_same_in_float32():
    values = draw_numbers(KEY, 3, (20_000,))
    assert all(stats.kstest(row, "uniform").pvalue > 1e-3 for row in values)
    assert abs(np.corrcoef(values) - np.eye(3)).max() < 0.03
    with jax.enable_x64(False):
        np.testing.assert_array_equal(draw_numbers(KEY, 3, (20_000,)), values)


@pytest.mark.parametrize("topology", ["global", "ring"])
@pytest.mark.parametrize("boundary", ["centre", "stop"])
@pytest.mark.slow
def test_pso(topology, boundary):
    pso = rel.PSO(population=12, social=3.5, max_velocity=2, topology=topology, boundary=boundary)
    state, (r1, r2), escaped = build_state_after(pso, 3), draw_numbers(KEY, 2, (3, 12)), 0
    points, asked = ask(pso, state)
    for i in range(12):
        circle = range(12) if topology == "global" else [i, (i - 1) % 12, (i + 1) % 12]
        leader, x = state.best[:, min(circle, key=lambda k: state.best_fitness[k])], state.x[:, i]
        velocity = 0.75 * state.velocity[:, i] + 1.5 * r1[:, i] * (state.best[:, i] - x) + 3.5 * r2[:, i] * (leader - x)
        moved = x + np.clip(velocity, -2, 2)
        if np.any((moved < LOW) | (moved > HIGH)):
            moved, escaped = (LOW + HIGH) / 2 if boundary == "centre" else np.clip(moved, LOW, HIGH), escaped + 1
        np.testing.assert_allclose(points[i], moved, atol=1e-14)
    assert 0 < escaped < 12
    told = tell(pso, asked, points, compute_sphere(points))
    np.testing.assert_allclose(compute_sphere(told.best.T), np.minimum(state.best_fitness, compute_sphere(points)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("harmony", "par", "bandwidth"),
    [
        (rel.HarmonySearch(population=5, batch=9, hmcr=0.7, par=0.4, bandwidth=0.3), 0.4, 0.3),
        (rel.ImprovedHarmonySearch(population=5, batch=9, hmcr=0.7, iterations=6), 0.67, 1e-3**0.5),
    ],
)
def test_harmony_improvises(harmony, par, bandwidth):
    state, (recall, which, adjust, amount) = build_state_after(harmony, 3), draw_numbers(KEY, 4, (3, 9))
    points, _ = ask(harmony, state)
    for j, i in np.ndindex(3, 9):
        if recall[j, i] >= 0.7:
            value = LOW[j] + amount[j, i] * (HIGH[j] - LOW[j])
        else:
            value = state.memory[j, int(5 * which[j, i])] + (adjust[j, i] < par) * bandwidth * (2 * amount[j, i] - 1)
        assert points[i, j] == pytest.approx(np.clip(value, LOW[j], HIGH[j]))
    told = tell(harmony, state, points, compute_sphere(points))
    np.testing.assert_allclose(compute_sphere(told.memory.T), np.sort([*state.fitness, *compute_sphere(points)])[:5])


@pytest.mark.slow
def test_one_harmony_replaces_the_worst_only_if_better():
    harmony, point = rel.HarmonySearch(population=3), np.full((1, 3), 0.5)
    state = build_state_after(harmony, 3)._replace(fitness=np.array([2.0, 9.0, 4.0]))
    np.testing.assert_array_equal(tell(harmony, state, point, [9.5]).memory, state.memory)
    told = tell(harmony, state, point, [5.0])
    assert told.fitness.tolist() == [2, 5, 4] and told.memory[:, 1].tolist() == [0.5] * 3


@pytest.mark.parametrize("rounds", [2, 3], ids=["employed", "onlookers"])
@pytest.mark.slow
def test_bees(rounds):
    colony = rel.ABC(population=6)
    state, (wheel, component, partner, phi, _) = build_state_after(colony, rounds), draw_numbers(KEY, 5, (6,))
    points, asked = ask(colony, state)
    shares = 1 / (1 + state.fitness)
    sources, fitness, trials = state.sources.T.copy(), state.fitness.copy(), state.trials.copy()
    for bee in range(6):
        i = bee if rounds == 2 else np.searchsorted(np.cumsum(shares / shares.sum()), wheel[bee])
        j, k = int(3 * component[bee]), (i + 1 + int(5 * partner[bee])) % 6
        x = state.sources[:, i].copy()
        x[j] = np.clip(x[j] + (2 * phi[bee] - 1) * (x[j] - state.sources[j, k]), LOW[j], HIGH[j])
        np.testing.assert_allclose(points[bee], x)
        trials[i] += 1
        if compute_sphere(x[None])[0] <= fitness[i]:
            sources[i], fitness[i] = x, compute_sphere(x[None])[0]
    told = tell(colony, asked, points, compute_sphere(points))
    np.testing.assert_allclose(told.sources.T, sources)
    np.testing.assert_array_equal(told.trials, np.where(fitness < state.fitness - 1e-15, 0, trials))


@pytest.mark.slow
def test_only_the_most_exhausted_source_is_abandoned():
    colony = rel.ABC(population=4, limit=5)
    state = build_state_after(colony, 2)._replace(trials=np.array([6, 9, 0, 5], np.int32))
    points, asked = ask(colony, state)
    np.testing.assert_allclose(points[1], LOW + draw_numbers(KEY, 5, (4,))[4, :3] * (HIGH - LOW))
    told = tell(colony, asked, points, [99] * 4)
    assert told.trials.tolist() == [7, 0, 1, 6] and (told.fitness == 99).tolist() == [False, True, False, False]


@pytest.mark.parametrize("method", [rel.VPS, rel.EVPS])
@pytest.mark.slow
def test_vibrating_particles(method):
    system = method(population=20, iterations=50, p=0.6, hmcr=0.7, par=0.5)
    state, (first, second), repaired = build_state_after(system, 2), jax.random.split(KEY), 0
    (good, bad, keep, row, kind), (r1, r2, r3, recall, which, adjust, amount) = (
        draw_numbers(first, 5, (20,)),
        draw_numbers(second, 7, (3, 20)),
    )
    points, _ = ask(system, state)
    order, D, rows = np.argsort(compute_sphere(state.x.T)), (2 / 50) ** -0.05, state.memory.shape[1]
    for j, i in np.ndindex(3, 20):
        x, GP, BP = state.x[j, i], state.x[j, order[int(10 * good[i])]], state.x[j, order[10 + int(10 * bad[i])]]
        w = (0.3, 0.3, 0.4) if keep[i] < 0.6 else (0.3, 0.7, 0)
        if method is rel.VPS:
            targets = (state.memory[j, state.memory_fitness.argmin()], GP, BP)
            A = sum(v * (Z - x) for v, Z in zip(w, targets, strict=True))
            y = sum(v * (D * A * r[j, i] + Z) for v, r, Z in zip(w, (r1, r2, r3), targets, strict=True))
        else:
            Z = (state.memory[j, int(rows * row[i])], GP, BP)[np.searchsorted(np.cumsum(w), kind[i])]
            y = Z + D * (2 * r1[j, i] - 1) * (Z - x)
        if not LOW[j] <= y <= HIGH[j]:
            repaired += 1
            y = state.memory[j, int(rows * which[j, i])] + (adjust[j, i] < 0.5) * 0.1 * (2 * amount[j, i] - 1)
            y = np.clip(y, LOW[j], HIGH[j]) if recall[j, i] < 0.7 else LOW[j] + amount[j, i] * (HIGH[j] - LOW[j])
        assert points[i, j] == pytest.approx(y)
    assert repaired


@pytest.mark.slow
def test_the_memory_of_evps_starts_full_and_changes_one_row_a_round():
    system = rel.EVPS(population=6, memory=3)
    points = np.arange(18.0).reshape(6, 3)
    state = tell(system, build_state_after(system, 0), points, [5, 3, 9, 1, 7, 4])
    assert state.memory_fitness.tolist() == [1, 3, 4] and state.memory[0].tolist() == [9, 3, 15]
    state = tell(system, state, points, [2, 0, 9, 9, 9, 9])
    assert state.memory_fitness.tolist() == [1, 3, 0]
    assert tell(system, state, points, [3] * 6).memory_fitness.tolist() == [1, 3, 0]


@pytest.mark.slow
@pytest.mark.parametrize("centre", ["mean", "mode"])
@pytest.mark.parametrize("width", [0.15, 1.5], ids=["too scattered", "too crowded"])
def test_dolphin_monitoring(centre, width):
    inner = rel.PSO(population=30, iterations=11)
    mdm = rel.MDM(inner, width=width, centre=centre)
    state, (first, second) = build_state_after(mdm, 4), jax.random.split(KEY)
    before, (lottery, coin, which, fresh) = (
        np.asarray(inner.ask(first, state.inner)[0]).T,
        draw_numbers(second, 4, (3, 30)),
    )
    points, target_count = ask(mdm, state)[0].T, round(30 * (0.1 + 0.6 * 3 / 10))
    for j, values in enumerate(before):
        ordered = np.sort(values)
        gap = np.argmin(ordered[3:] - ordered[:-3])
        middle = values.mean() if centre == "mean" else (ordered[gap] + ordered[gap + 3]) / 2
        reach, shuffled = width * values.std(), np.argsort(np.floor(lottery[j] * 2**13), kind="stable")
        inside = [i for i in shuffled if abs(values[i] - middle) <= reach]
        outside, expected = [i for i in shuffled if i not in inside], values.copy()
        for i in inside[target_count:]:
            from_outside = coin[j, i] < 0.5 and outside
            expected[i] = (
                values[outside[int(len(outside) * which[j, i])]]
                if from_outside
                else LOW[j] + fresh[j, i] * (HIGH - LOW)[j]
            )
        for i in outside[: max(target_count - len(inside), 0)]:
            expected[i] = state.best[j, 0] if coin[j, i] < 0.5 else middle + reach * (2 * fresh[j, i] - 1)
        np.testing.assert_allclose(points[j], np.clip(expected, LOW[j], HIGH[j]))
    assert (points != before).any()


EVERY = [
    rel.HarmonySearch(iterations=600),
    rel.ImprovedHarmonySearch(iterations=60, batch=10),
    *(method(population=11, iterations=60) for method in (rel.PSO, rel.ABC, rel.VPS, rel.EVPS)),
    rel.MDM(rel.ABC(population=11, iterations=60)),
    rel.MDM(rel.HarmonySearch(iterations=600), centre="mode"),
    rel.Evosax(algorithm="DifferentialEvolution", population=11, iterations=60),
]


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", EVERY, ids=lambda each: type(each).__name__)
def test_points_stay_in_the_box_and_a_shifted_box_gives_shifted_points(optimizer):
    @jax.jit
    def run(shift):
        def run_round(state, key):
            points, state = optimizer.ask(key, state)
            # Rounded, so that the shift's own rounding cannot reorder two points.
            return optimizer.tell(state, points, jnp.round(compute_sphere(points - shift - 0.6), 6)), points - shift

        keys = jax.random.split(KEY, optimizer.rounds)
        return jax.lax.scan(run_round, optimizer.init(KEY, LOW + shift, HIGH + shift), keys)[1]

    points = np.asarray(run(0.0))  # the minimum lies outside the box
    assert np.all((points >= LOW) & (points <= HIGH))
    fitness = compute_sphere(points.reshape(-1, 3) - 0.6)
    assert fitness.min() < fitness[:11].min() / 2
    np.testing.assert_allclose(run(64.0)[:3], points[:3], atol=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rel.PSO(population=1), "PSO: population"),
        (lambda: rel.PSO(iterations=1e9), "PSO: iterations"),
        (lambda: rel.PSO(topology="star"), "topology"),
        (lambda: rel.HarmonySearch(hmcr=95), "hmcr must lie from 0 to 1"),
        (lambda: rel.VPS(w1=0.8), "w1 . w2"),
        (lambda: rel.EVPS(population=4, memory=5), "memory"),
        (lambda: rel.MDM(rel.PSO), "such as PSO"),
        (lambda: rel.ABC(inertia=1), "inertia"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
