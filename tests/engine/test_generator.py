import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxrel.engine.kernels.probabilities import RandomDraw
from jaxrel.engine.kernels.threefry import (
    convert_halves,
    convert_words,
    derive_row_keys,
    draw_at_indices,
    draw_consecutive,
    draw_normals,
    generate_word_pairs,
    threefry,
)

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit(static_argnums=2)
def _normals(keys, first_pair, pairs):
    return draw_normals(keys, 2 * first_pair, 2 * pairs)


def normals(seed=0, rows=1, first_pair=0, pairs=2**17, stream=0):
    return np.asarray(_normals(derive_row_keys(seed, rows, stream), np.int64(first_pair), pairs))


@pytest.mark.parametrize("xp", [np, jnp])
def test_matches_jax_bit_for_bit(xp):
    rng = np.random.default_rng(0)
    for key in [*rng.integers(2**32, size=(4, 2), dtype=np.uint32), np.full(2, 2**32 - 1, np.uint32)]:
        counter = rng.integers(2**32, size=(2, 1000), dtype=np.uint32)
        ours = threefry(xp.asarray(key)[:, None], xp.asarray(counter))
        np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counter.ravel()))


@pytest.mark.parametrize("first_pair", [0, 2**31, 2**32 - 8, 2**32, 2**45])
def test_the_counter_has_64_bits(first_pair):
    keys = derive_row_keys(7, 1)
    words = np.asarray(generate_word_pairs(jnp.asarray(keys), jnp.int64(first_pair), 8))[0]
    counters = np.array([divmod(first_pair + i, 2**32) for i in range(8)], np.uint32).T
    expected = np.asarray(threefry_2x32(keys[:, 0], counters.ravel()))
    np.testing.assert_array_equal(np.concatenate([words >> 32, words & 0xFFFFFFFF]), expected)


def test_two_halves_round_as_one_64_bit_integer_at_every_magnitude_and_beside_ties():
    rng = np.random.default_rng(0)
    ties = (rng.integers(2**24, 2**25, 300) | 1) << 38
    values = np.concatenate([rng.integers(-(2**63), 2**63, 2000), ties, -ties, [2**62, -(2**63), 2**63 - 1]])
    words = ((values >> np.arange(64)[:, None, None]) + np.array([-2, -1, 0, 2])[:, None]).view(np.uint64)
    actual = jax.jit(convert_halves)((words >> 32).astype(np.uint32), words.astype(np.uint32))
    np.testing.assert_array_equal(actual, jax.jit(convert_words)(words, 0))


@pytest.mark.parametrize(("first_pair", "pairs"), [(7, 1), (2**45, 512)])
def test_consecutive_draws_equal_those_drawn_by_index(first_pair, pairs):
    keys = derive_row_keys(7, 3)
    actual = jax.jit(draw_consecutive, static_argnums=2)(keys, np.int64(first_pair), pairs)
    np.testing.assert_array_equal(actual, jax.jit(draw_at_indices)(keys, 2 * first_pair + np.arange(2 * pairs)))


def test_every_form_of_a_level_is_right_out_to_the_last_draw():
    tail = np.concatenate([np.geomspace(2.0**-64, 0.4, 20_000), np.linspace(0.01, 0.49999, 20_000)])
    tail = tail.astype(np.float32)

    @jax.jit
    def forms(draw):
        level = RandomDraw(draw, jnp.float64)
        return level.u, level.log_sf, level.log_cdf

    u, log_sf, log_cdf = forms(tail)
    exact = tail.astype(float)
    np.testing.assert_allclose(u, -special.ndtri(exact), rtol=8e-7)
    np.testing.assert_allclose(log_sf, np.log(exact), rtol=5e-7)
    np.testing.assert_allclose(log_cdf, np.log1p(-exact), rtol=5e-7)
    np.testing.assert_array_equal(forms(-tail), (-u, log_cdf, log_sf))


def test_extreme_words_give_finite_nonzero_normals():
    words = jnp.array([0, 2**64 - 1, 2**63 - 1, 2**63], jnp.uint64)
    u = np.asarray(RandomDraw(convert_words(words, 0), jnp.float64).u)
    np.testing.assert_allclose(u[:2], [9.08, -9.08], atol=0.005)
    assert 0 < u[2] < 1e-6 and -1e-6 < u[3] < 0


def test_normality_over_many_seeds():
    p_values = [stats.kstest(normals(seed)[0], "norm").pvalue for seed in range(40)]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3


def test_tail_counts():
    edges = np.array([-np.inf, -4.5, -4, -3.5, -3, 3, 3.5, 4, 4.5, np.inf])
    blocks = (normals(rows=8, first_pair=block * 2**17) for block in range(16))
    counts = sum(np.histogram(block, edges)[0] for block in blocks)
    assert stats.chisquare(counts, counts.sum() * np.diff(special.ndtr(edges))).pvalue > 1e-3


def test_independence_across_variables_blocks_seeds_streams_and_neighbours():
    base = normals(rows=6)
    series = np.concatenate(
        [
            base,
            *(normals(first_pair=first) for first in (2**17, 2**31, 2**32)),
            *(normals(seed) for seed in (1, 2, 2**32)),
            normals(stream=1),
            np.roll(base[:1], 1),
            np.roll(base[:1], 2),
        ]
    )
    for values in (series, series**2, abs(series) > 2):
        scores = np.corrcoef(values)[np.triu_indices(len(series), 1)] * series.shape[1] ** 0.5
        assert abs(scores).max() < 4.5
        assert stats.kstest(scores, "norm").pvalue > 1e-3


def test_the_two_samples_of_a_counter_are_independent():
    even, odd = special.ndtr(normals(pairs=2**20)[0].reshape(-1, 2).T)
    assert stats.chisquare(np.histogram2d(even, odd, 32, [[0, 1]] * 2)[0].ravel()).pvalue > 1e-3
