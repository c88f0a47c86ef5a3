"""Coordinates and samplers for a problem that has observations.

| Module | Job |
|---|---|
| `cells` | A partition in which the observations and g have no readable jump |
| `atlas`, `charts`, `anchors`, `ridges` | Coordinates in which the posterior is nearly standard normal |
| `event` | The posterior as an ordinary rare event, for the searches and samplers that know no observations |
| `chart_sampler`, `half_spaces` | Samples of a density in one chart, weighted by the likelihood |
| `proposals` | Fitting and auditing those densities, for the evidence and for failure |
| `estimation`, `diagnostics` | The estimate, and what to warn of |
| `design_point`, `likeliest_points` | The likeliest point of failure |
"""
