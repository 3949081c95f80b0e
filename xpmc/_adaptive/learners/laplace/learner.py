"""Laplace's method as a proposal: find the modes and their curvature, and then correct the fit on weighted points."""

import math
from typing import cast

from xpmc._backends import Array, Backend, Static, compiled
from xpmc._statistics.checks.verdict import Check
from ...pilot.ascent import Climbers, curvature_cost, curvatures_at, measured, step_cost, stepped
from ...pilot.basins import Sites, sites_in
from ...pilot.importance import WeightedSample, mass_share, sample_under
from ...pilot.observer import Pilot
from ...pilot.protocols import Candidate, Learner
from ...pilot.radial import HEAVY, LIGHT
from ...pilot.rounds import Round
from ...pilot.sizes import BRIEF_PILOT
from ...pilot.weights import bounded_exp, largest_power, log_sum_exp
from ...survey import Survey
from .ellipsoids import Ellipsoids
from .restarts import MOST_MODES, climbed, material, most_steps, with_other_modes

_PAYS = 0.2  # it sends every point through normal scores and a matrix product
_FEWEST_STEPS = 3  # a peak that is nearly normal takes so many
_TRACED_STEPS = 5  # and two more for each dimension, as a trace takes every step
_EVEN, _UNEVEN = 0.8, 1 / 8  # shares of the points that carry the mass: where a fit is done, and where it has failed
_MOST_ROUNDS, _GAIN = 4, 1.15  # of corrections, each of which must raise that share by this factor
_PERIODIC = 2.0  # times the width, on a line; the terms then fade out over several cells of even a short lattice
_BROAD = 6.0  # times the usual spacing, for the curvature there; the tip of a kink would make the fit far too narrow
_MOST_MEASUREMENTS, _SPARE_MEASUREMENTS = 3, 3  # of the curvature; and room for so many must be left for another
_LEAST_ROWS = 128  # a smaller round cannot correct a fit
_NOISE_EDGE, _MOST_CHANGE = 2.3, 3.0  # a margin on Wigner's 2; and a bound on one round's change in a variance
_EFFECTIVE_SHARE = 0.6  # of a round's points stay effective after tempering, so that the correction is steady


def least_evaluations(dimension: int) -> int:
    return _FEWEST_STEPS * step_cost(dimension) + curvature_cost(dimension)


class LaplaceLearner(Learner):
    tag, kind, traceable = Ellipsoids.tag, "transform", False  # a trace cannot look for other modes
    least_share: Static[float] = 0.0
    """It declines unless this share of the points carry the sum before any correction."""

    def least_budget(self, dimension: int) -> int:
        return max(BRIEF_PILOT.least_budget(dimension), 2 * least_evaluations(dimension))

    def learn(self, pilot: Pilot, survey: Survey) -> Candidate | str:
        if isinstance(found := self._fitted(pilot, survey), str) or not _is_on_lattice(pilot):
            return found
        # Each mode has a sliver of the others' mass at its very ends, which a lattice's error would not show.
        if (stage := cast(Ellipsoids, found.stage)).shares.shape[0] > 1:
            return found
        return found._replace(stage=stage._replace(widths=_PERIODIC * stage.widths, tails=HEAVY, is_periodic=True))

    def _fitted(self, pilot: Pilot, survey: Survey) -> Candidate | str:
        be, dimension, is_small = pilot.be, pilot.dimension, pilot.size < _LEAST_ROWS
        reserve = curvature_cost(dimension) + (0 if is_small and pilot.required else pilot.size)
        if pilot.spare - reserve < _FEWEST_STEPS * step_cost(dimension):
            return "too few evaluations were left to find the curvature"
        plain = sites_in(be, pilot.baseline)
        if be.holds(plain.hits(be) == 0):
            return "f is 0 at every point of the first look"
        mode = _first_mode(pilot, _highest(be, plain), reserve)
        if not (pilot.required or be.holds(mode.is_done[0])):
            return "the climb did not end at a mode"
        if _is_on_lattice(pilot):
            mode = mode._replace(frames=_BROAD * mode.frames)
        if pilot.traced or is_small or _is_on_lattice(pilot):
            means, frames = curvatures_at(pilot, mode)
        else:
            means, frames = (mode := _confirmed(pilot, mode, reserve)).z, mode.frames
        stage = _around(be, means, frames, mode.heights)
        if is_small and pilot.required:
            return Candidate(stage._replace(tails=LIGHT), pilot.baseline, _PAYS)
        trial = _trial(pilot, stage, 0)
        if pilot.traced:
            return Candidate(stage, trial, _PAYS)
        if be.holds(trial.share() < self.least_share):
            return "the terms are far from even under its fit"
        stage, trial = _corrected(pilot, stage, trial, pilot.spare // 2)
        # If the fit fails even around this mode, others like it would not help.
        if not (doubt := not pilot.required and be.holds(mass_share(be, trial.observation) < _UNEVEN)):
            plain = survey.scouts or plain
            modes, doubt = with_other_modes(pilot, mode._replace(frames=frames), plain, pilot.size)
            affordable = (pilot.spare - pilot.size) // curvature_cost(dimension)
            if (places := material(modes)[: max(min(affordable, MOST_MODES), 0)]).any():
                modes = modes.taken(be, places)
                stage = _around(be, *curvatures_at(pilot, modes), modes.heights)
                stage, trial = _corrected(pilot, stage, _trial(pilot, stage, pilot.evaluations), 0)
        checks = {"unsearched": Check(doubt & pilot.baseline.peaked_outputs())}
        return Candidate(stage, trial, pilot.pays(_PAYS), checks, sample_under(be, trial, stage))


def _is_on_lattice(pilot: Pilot) -> bool:
    """In a contest, the trials would not show what a lattice gains."""
    return pilot.dimension == 1 and pilot.required


@compiled
def _highest(be: Backend, sites: Sites) -> Sites:
    return Sites(z=be.at_largest(sites.heights, sites.z.T)[:, None], heights=be.xp.max(sites.heights, keepdims=True))


def _first_mode(pilot: Pilot, start: Sites, reserve: int) -> Climbers:
    if not pilot.traced:
        return climbed(pilot, Climbers.at(pilot.be, start), reserve)
    dimension = pilot.dimension
    count = min((pilot.spare - reserve) // step_cost(dimension), _TRACED_STEPS + 2 * dimension, most_steps(dimension))
    return pilot.repeat(lambda _, climbers: stepped(pilot, climbers), Climbers.at(pilot.be, start), 0, count)


def _confirmed(pilot: Pilot, mode: Climbers, reserve: int) -> Climbers:
    """A climb can stop early in a long, flat valley. The whole curvature shows that, and leads on."""
    for _ in range(_MOST_MEASUREMENTS - 1):
        if (mode := measured(pilot, mode)).is_done[0] or pilot.spare < _SPARE_MEASUREMENTS * reserve:
            return mode
        mode = climbed(pilot, mode, reserve)
    return measured(pilot, mode)


@compiled
def _around(be: Backend, means: Array, frames: Array, heights: Array) -> Ellipsoids:
    stage = Ellipsoids.of(be, means, frames, be.xp.ones_like(heights))
    return _with_masses(be, stage, heights + be.xp.sum(be.xp.log(stage.widths), axis=1))


def _with_masses(be: Backend, stage: Ellipsoids, logs: Array) -> Ellipsoids:
    """A small mode gets more points than its mass, which is known least well."""
    if logs.shape[0] == 1:
        return stage
    shares = bounded_exp(be, 0.75 * (logs - be.xp.max(logs))) + 1e-3
    return stage._replace(shares=shares / be.xp.sum(shares))


def _trial(pilot: Pilot, stage: Ellipsoids, index: int) -> Round:
    return pilot.round(pilot.other_net(index, pilot.size, purpose=6), stage)


def _corrected(pilot: Pilot, stage: Ellipsoids, trial: Round, reserve: int) -> tuple[Ellipsoids, Round]:
    """With its trial. Corrections go on while they even out the weights, and leave `reserve` evaluations."""
    be, share = pilot.be, 0.0
    for _ in range(_MOST_ROUNDS):
        before, share = share, float(mass_share(be, trial.observation))
        # The share is noisy, so a learner that has no rival goes on through a setback.
        if share >= _EVEN or not (pilot.required or share > before * _GAIN) or pilot.spare - reserve < pilot.size:
            break
        stage = _refitted(be, stage, sample_under(be, trial, stage))
        trial = _trial(pilot, stage, pilot.evaluations)
    return stage, trial


def _refitted(be: Backend, stage: Ellipsoids, sample: WeightedSample) -> Ellipsoids:
    """Move each component toward the mass near it, but only along directions that stand out of the noise.

    A low power of the weights shifts the moments a little, and with little noise. That shift is then scaled up.
    """
    xp, logs, y = be.xp, sample.seen.log_mass(), stage.whitened(be, sample.points.values)
    logs, parts, dimension = logs - xp.max(logs), stage.log_parts(be, y), y.shape[1]
    power = largest_power(be, logs, _EFFECTIVE_SHARE * xp.sum(be.asarray(logs > -math.inf)))
    belongs = bounded_exp(be, parts - log_sum_exp(be, parts, 0))
    plain, tilted = (w / xp.sum(w, axis=1, keepdims=True) for w in (belongs, belongs * bounded_exp(be, power * logs)))
    change = (tilted - plain)[:, None, :]
    noise, shifts = dimension * be.dot(change, change), be.dot(y, change)
    values, vectors = xp.linalg.eigh((y * change) @ xp.matrix_transpose(y) - shifts[..., None] * shifts[:, None, :])
    # Chance alone would spread the eigenvalues over twice the root of the noise, each way (Wigner).
    apart = values - (common := xp.mean(values, axis=1, keepdims=True))
    values = common + xp.sign(apart) * xp.sqrt(be.clip(apart * apart - _NOISE_EDGE**2 * noise, 0.0, math.inf))
    variances = be.clip(1 + values, 1 / _MOST_CHANGE, _MOST_CHANGE)
    precisions = be.clip(1 + (1 / variances - 1) / power, 1 / _MOST_CHANGE, _MOST_CHANGE)
    shifts = shifts * be.clip(1 - noise / (be.dot(shifts, shifts)[:, None] + be.tiny), 0.0, 1.0)
    along = be.dot(xp.matrix_transpose(vectors), shifts[:, None, :]) / (power * variances * precisions)
    along = along / be.clip(xp.sqrt(be.dot(along, along) / (4 + dimension)), 1.0, math.inf)[:, None]
    frames = stage.frames @ vectors
    means = stage.means + be.dot(frames, along[:, None, :])
    moved = Ellipsoids.of(be, means, frames / xp.sqrt(precisions)[:, None, :], stage.shares)
    return _with_masses(be, moved, xp.log(belongs @ bounded_exp(be, logs)))
