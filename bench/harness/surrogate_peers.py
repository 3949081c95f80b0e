"""Other libraries on a few hundred runs. Each takes a problem, its inputs' law, a budget and a seed."""

import math

import numpy as np
from scipy import special, stats

from bench.problems.cube import Problem


def _design(problem: Problem, is_normal: bool, n: int, seed: int) -> np.ndarray:
    u = stats.qmc.Sobol(problem.d, rng=seed).random(n)
    return special.ndtri(u) if is_normal else u


def one_net(problem: Problem, is_normal: bool, n: int, seed: int) -> float:
    return float(problem.f(_design(problem, is_normal, n, seed)).mean())


def _chaos(problem: Problem, is_normal: bool, n: int, seed: int):
    """OpenTURNS's sparse chaos, by least-angle regression among about three times as many terms as runs."""
    import openturns as ot

    x, marginals = _design(problem, is_normal, n, seed), [ot.Normal() if is_normal else ot.Uniform(0, 1)] * problem.d
    factories = [ot.HermiteFactory() if is_normal else ot.LegendreFactory()] * problem.d
    basis = ot.OrthogonalProductPolynomialFactory(factories, ot.HyperbolicAnisotropicEnumerateFunction(problem.d, 0.75))
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    strategies = ot.FixedStrategy(basis, min(3 * n, 1000)), ot.LeastSquaresStrategy(selection)
    algorithm = ot.FunctionalChaosAlgorithm(x, problem.f(x)[:, None], ot.JointDistribution(marginals), *strategies)
    algorithm.run()
    return algorithm.getResult()


def chaos_mean(*case) -> float:
    import openturns as ot

    return ot.FunctionalChaosRandomVector(_chaos(*case)).getMean()[0]


def chaos_indices(problem: Problem, *case) -> np.ndarray:
    import openturns as ot

    found, inputs = ot.FunctionalChaosSobolIndices(_chaos(problem, *case)), range(problem.d)
    return np.array([[found.getSobolIndex(i) for i in inputs], [found.getSobolTotalIndex(i) for i in inputs]])


def salib_indices(problem: Problem, is_normal: bool, n: int, seed: int) -> np.ndarray:
    """Saltelli's design, with the power of two that comes nearest to `n` runs."""
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    ranges = {"num_vars": problem.d, "names": list(map(str, range(problem.d))), "bounds": [[0, 1]] * problem.d}
    u = sample(ranges, 2 ** round(math.log2(n / (problem.d + 2))), calc_second_order=False, seed=seed)
    found = analyze(ranges, problem.f(special.ndtri(u) if is_normal else u), calc_second_order=False, num_resamples=2)
    return np.array([found["S1"], found["ST"]])


def form_with_sampling(problem: Problem, _: bool, n: int, seed: int) -> float:
    """OpenTURNS finds the design point, and samples around it with the runs that are left, or at least 32."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    margin = ot.PythonFunction(problem.d, 1, func_sample=lambda z: problem.f(np.asarray(z))[:, None])
    event = ot.ThresholdEvent(ot.CompositeRandomVector(margin, ot.RandomVector(ot.Normal(problem.d))), ot.Less(), 0.0)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.1] * problem.d)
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
