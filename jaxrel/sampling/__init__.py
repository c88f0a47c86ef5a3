"""The sampling core, on which every sampled result stands.

| Module | Job |
|---|---|
| `simulation` | One call of a method: its checked arguments, budget of calls and random streams |
| `sampler` | What a sampler is: a source of `Batch`es of weighted points |
| `moments`, `rounds` | The sums, intervals and test of disagreement; the sequential loop |
| `integration`, `passages` | From samplers to an `Estimate`, and its curve over time |
| `mixture*`, `half_spaces`, `subsets`, `lines` | The samplers |
| `search/` | Finding the failure regions, fitting a mixture to them, and auditing it |
| `posterior/` | Coordinates and samplers for a problem with observations |
| `crude/`, `methods/` | The public sampling methods |

To add a sampler, write one file in `methods/` like the example, and list its function in `jaxrel/_public.py`. It only
has to draw weighted points. The stopping rule, the interval, the curve over time, observations, devices and the
closing search for missed regions are made for it.

Example:
    Importance sampling from a normal distribution of twice the standard deviation:

    >>> import numpy as np
    >>> import jaxrel as rel
    >>> from jaxrel.model.methods import public_method, takes_observations
    >>> from jaxrel.sampling.methods.runner import run_sampler
    >>> from jaxrel.sampling.sampler import Sampler
    >>> class ScaledSampler(Sampler):
    ...     def draw_batch(self, start, stop):
    ...         u = 2 * self.create_generator(start).standard_normal((stop - start, self.sim.problem.dimension))
    ...         return self.evaluate_points(u, weights=np.prod(2 * np.exp(-3 / 8 * u**2), axis=1))
    >>> @public_method
    ... @takes_observations
    ... def scaled_sampling(problem, *, target_cov=0.01, max_calls=None, seed=0):
    ...     return run_sampler("scaled_sampling", ScaledSampler, problem, target_cov, max_calls, seed)
    >>> problem = rel.Problem(lambda x: 3 - x, {"x": rel.Normal(mean=0, std=1)})
    >>> round(scaled_sampling(problem).beta, 1)
    3.0
    >>> round(scaled_sampling(problem.given(rel.Measured(lambda x: x, value=1.0, std=1.0))).beta, 1)  # 2.5 sqrt(2)
    3.5
"""
