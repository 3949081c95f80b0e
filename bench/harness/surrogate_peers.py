"""Other libraries on a few hundred runs. Each takes a simulator, a budget and a seed."""

import math

import numpy as np
from scipy import special, stats

import xpmc
from bench.problems.named_simulators import Simulator


def _are_uniform(problem: Simulator) -> np.ndarray:
    laws = problem.inputs.values() if isinstance(problem.inputs, dict) else [problem.inputs] * problem.inputs.shape[0]
    return np.array([isinstance(law, xpmc.Uniform) for law in laws])


def _on_cube(problem: Simulator, u: np.ndarray) -> np.ndarray:
    if isinstance(problem.inputs, dict):
        return problem.f({name: law.icdf(own) for (name, law), own in zip(problem.inputs.items(), u.T, strict=True)})
    return problem.f(problem.inputs.icdf(u))


def _net(problem: Simulator, n: int, seed: int) -> np.ndarray:
    return stats.qmc.Sobol(len(_are_uniform(problem)), rng=seed).random(n)


def one_net(problem: Simulator, n: int, seed: int) -> float:
    return float(_on_cube(problem, _net(problem, n, seed)).mean())


def _chaos(problem: Simulator, n: int, seed: int):
    """OpenTURNS's sparse chaos, by least-angle regression among about three times as many terms as runs.

    An input that is not uniform enters by its normal score.
    """
    import openturns as ot

    u, is_uniform = _net(problem, n, seed), _are_uniform(problem)
    x, marginals = (
        np.where(is_uniform, u, special.ndtri(u)),
        [ot.Uniform(0, 1) if own else ot.Normal() for own in is_uniform],
    )
    factories = [ot.LegendreFactory() if own else ot.HermiteFactory() for own in is_uniform]
    basis = ot.OrthogonalProductPolynomialFactory(factories, ot.HyperbolicAnisotropicEnumerateFunction(len(x.T), 0.75))
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    strategies = ot.FixedStrategy(basis, min(3 * n, 1000)), ot.LeastSquaresStrategy(selection)
    algorithm = ot.FunctionalChaosAlgorithm(
        x, _on_cube(problem, u)[:, None], ot.JointDistribution(marginals), *strategies
    )
    algorithm.run()
    return algorithm.getResult()


def chaos_mean(*case) -> float:
    import openturns as ot

    return ot.FunctionalChaosRandomVector(_chaos(*case)).getMean()[0]


def chaos_indices(problem: Simulator, *case) -> np.ndarray:
    import openturns as ot

    found, inputs = ot.FunctionalChaosSobolIndices(_chaos(problem, *case)), range(len(_are_uniform(problem)))
    return np.array([[found.getSobolIndex(i) for i in inputs], [found.getSobolTotalIndex(i) for i in inputs]])


def salib_indices(problem: Simulator, n: int, seed: int) -> np.ndarray:
    """Saltelli's design, with the power of two that comes nearest to `n` runs."""
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    d = len(_are_uniform(problem))
    ranges = {"num_vars": d, "names": list(map(str, range(d))), "bounds": [[0, 1]] * d}
    u = sample(ranges, 2 ** round(math.log2(n / (d + 2))), calc_second_order=False, seed=seed)
    found = analyze(ranges, _on_cube(problem, u), calc_second_order=False, num_resamples=2)
    return np.array([found["S1"], found["ST"]])


def form_with_sampling(problem: Simulator, n: int, seed: int) -> float:
    """OpenTURNS finds the design point, and samples around it with the runs that are left, or at least 32."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    d, inside = len(_are_uniform(problem)), lambda z: np.clip(special.ndtr(np.asarray(z)), 1e-16, 1 - 1e-16)
    margin = ot.PythonFunction(d, 1, func_sample=lambda z: _on_cube(problem, inside(z))[:, None])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(ot.Normal(d))), ot.Less(), 0.0)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.1] * d)
    solver.setCheckStatus(False)
    form = ot.FORM(solver, event)
    try:
        form.run()
    except (RuntimeError, TypeError):
        return 0.0
    sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
    sampling.setMaximumOuterSampling(max(n - margin.getEvaluationCallsNumber(), 32))
    sampling.setMaximumCoefficientOfVariation(0.0)
    sampling.run()
    return sampling.getResult().getProbabilityEstimate()
