import jaxrel as rel


def test_a_second_analysis_of_a_system_traces_nothing():
    traces = []

    def first(X):
        traces.append(1)
        return 4 - X

    problem = rel.Problem(rel.series(a=first, b=lambda Y: 4 - Y), dict.fromkeys("XY", rel.Normal(mean=0, std=1)))
    before, count = rel.analyze(problem, target_cov=0.1), len(traces)
    assert rel.analyze(problem, target_cov=0.1).pf == before.pf and len(traces) == count
