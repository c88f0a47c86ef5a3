import jax
import pytest

import jaxrel as rel
from jaxrel.optimizers.protocol import as_optimizer


class Scatter:
    population, iterations, spread = 12, 5, 3.0

    def init(self, key, low, high):
        return low

    def ask(self, key, state):
        return self.spread * jax.random.normal(key, (self.population, len(state))), state

    def tell(self, state, points, fitness):
        return state


@pytest.mark.slow
def test_edits_to_an_object_inside_mdm_are_seen():
    problem = rel.Problem(lambda x, y: 3 - x - y, dict.fromkeys("xy", rel.Normal(mean=0, std=1)))

    def history(optimizer):
        return rel.search(problem, optimizer, polish=False, strict=False).history.tolist()

    plain = Scatter()
    wrapped = rel.MDM(plain)
    before = history(wrapped)
    plain.spread = 2.0
    assert history(wrapped) != before
    plain.iterations = 7
    assert as_optimizer(wrapped).rounds == 7
    assert as_optimizer(wrapped.replace(iterations=3)).rounds == 3
