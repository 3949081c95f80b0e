"""Bring particles to the mass of f. Then fit the map by nested Laplace approximations, or else to the particles."""

import math

import numpy as np

from xpmc._backends import Static
from xpmc._backends.select import host_of
from xpmc._designs.base import floor_power_of_two
from xpmc._statistics.checks.verdict import Check
from ...pilot.importance import mass_share, sample_under
from ...pilot.observer import Pilot
from ...pilot.protocols import Candidate, Learner
from ...pilot.stages import Weighted
from ...survey import Survey
from .fitting import FINE_KNOTS, Fit, Fitter
from .leading import NORMAL, SLIGHT, Choice, choose_leading
from .nesting import Nesting
from .particles import Chains, Particles
from .sequential import LEAST_MOVES, MOST_MOVES, Reached, refined, tempered
from .triangular_map import TriangularMap

MOST_TRANSPORTED_DIMENSIONS = 128  # each fit decomposes a full covariance, and needs many particles for each axis
_PAYS = 0.1  # its features and matrix products cost several times what Sobol points do
_TEMPERING_SHARE = 0.6  # of the evaluations; the rest refine the map at the mass itself
_USUAL_MOVES = 5  # at each temperature
_LEAST_ROWS, _ROWS_EACH, _MOST_ROWS = 128, 32, 2048  # particles: in all, and wanted for each dimension
_POOR = 1 / 8  # of a trial's points carry the mass, at least, under a map that fits
_SKEW_SHARE, _SKEW_MOVES = 0.25, 16  # of what is left, and in so many moves, to correct others that are not normal
_TRIMMED = 0.99  # a few weights above this quantile would make the first fit noisy; the moves restore their mass


def _usual_temperatures(dimension: int) -> float:
    return 6 + 2.5 * math.sqrt(dimension)


def _least_evaluations(dimension: int) -> int:
    return int(LEAST_MOVES * max(_LEAST_ROWS, 8 * dimension) * _usual_temperatures(dimension) / _TEMPERING_SHARE)


class TransportLearner(Learner):
    tag, kind, traceable = TriangularMap.tag, "transform", False  # the temperatures follow f's values
    start: Static[Weighted | None] = None
    """A stage whose points already reach the mass, and so shorten the way."""
    start_fits: Static[bool] = False
    """Whether they follow it so well that only a nested fit could gain, and only where the mass is not normal."""
    least_step: Static[float] = 0.1
    """It declines if the chains' steps must stay shorter, as no map of its form then fits the particles."""

    def least_budget(self, dimension: int) -> int:
        return 2 * _least_evaluations(dimension)

    def learn(self, pilot: Pilot, survey: Survey) -> Candidate | str:
        budget, dimension, be = pilot.spare - pilot.size, pilot.dimension, host_of(pilot.be, bits=64)
        if not self.start_fits and budget < _least_evaluations(dimension) // (2 if self.start else 1):
            return "too few evaluations were left to move particles to the mass"
        each = _TEMPERING_SHARE * budget / _usual_temperatures(dimension)
        wanted = min(max(_ROWS_EACH * dimension, 4 * _LEAST_ROWS), _MOST_ROWS)
        rows = floor_power_of_two(max(int(min(each / _USUAL_MOVES, 1.5 * wanted)), _LEAST_ROWS))
        chains, moves = Chains(pilot, be, self.start, rows), min(max(round(each / rows), LEAST_MOVES), MOST_MOVES)
        found = _improved(chains) if self.start_fits else self._from_afar(chains, moves)
        if isinstance(found, str):
            return found
        trial = pilot.round(pilot.net(1), stage := found.fit.stage.bound(pilot.be))
        # Where the map fits badly the chains mix badly too, so the particles may have lost mass that no sample shows.
        is_poor = found.is_unsettled or pilot.be.holds(mass_share(pilot.be, trial.observation) < _POOR)
        checks = {"poor_fit": Check(is_poor & pilot.baseline.peaked_outputs())} if is_poor else None
        if found.short_because:  # its own points still test the rivals, in necks that only the nodes have found
            sample = sample_under(pilot.be, trial, stage)
        else:
            sample = chains.as_sample(found.pool, found.weights, trial)
        return Candidate(stage, trial, pilot.pays(_PAYS), checks, sample)

    def _from_afar(self, chains: Chains, moves: int) -> Reached | str:
        if isinstance(found := tempered(chains, moves, self.least_step), str):
            return found
        few = chains.resampled(found.pool, found.weights, max(chains.rows, _MOST_ROWS // 2))
        if (choice := choose_leading(chains, few.z, math.inf)) is None:
            return found.short_because or refined(chains, found)
        fit, is_settled = _nested(chains, choice, few)
        # The particles stay as they are, so that the audit can test the nodes by them.
        return found._replace(fit=fit, is_unsettled=not is_settled)


def _improved(chains: Chains) -> Reached | str:
    pool = chains.first(2 * chains.rows)
    few = chains.resampled(pool, weights := np.exp(pool.log_ratio - pool.log_ratio.max()))
    # The start's own tails are heavier by design, so any function of its density is no misfit.
    trend = np.polynomial.Polynomial.fit(few.log_start, few.log_ratio, 2)
    if (misfit := float(np.var(few.log_ratio - trend(few.log_start)))) <= SLIGHT:
        return "the mass is nearly normal"
    if (choice := choose_leading(chains, few.z, misfit)) is None:
        return "no few coordinates make the others normal"
    fit, is_settled = _nested(chains, choice, few)
    return Reached(pool, weights, fit, "they have not moved from the start", not is_settled)


def _nested(chains: Chains, choice: Choice, particles: Particles) -> tuple[Fit, bool]:
    """The map, and whether f bore out its splines."""
    nesting, leading, is_skewed = Nesting(chains, choice, particles), choice.nodes.leading, choice.misfit > NORMAL
    is_settled = nesting.explore(int(is_skewed * _SKEW_SHARE * chains.spare))
    z, masses = nesting.imagined()
    fitter = Fitter(chains.be, z, chains.spread_over(leading, z, masses), FINE_KNOTS)
    fit = fitter.fit(leading).under(nesting.normals, choice.nodes.turn)
    if is_skewed and (rows := min(chains.spare // _SKEW_MOVES, _MOST_ROWS // 2)) >= _LEAST_ROWS:
        chains.rows, chains.length = floor_power_of_two(rows), 1.0
        drawn, ratios = chains.drawn(fit.stage, 2 * chains.rows)
        fit = refined(chains, Reached(drawn, np.minimum(ratios, np.quantile(ratios, _TRIMMED)), fit)).fit
    return fit, is_settled
