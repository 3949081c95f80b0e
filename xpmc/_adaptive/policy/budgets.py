"""The size of the default's pilot, which is settled before f is called."""

from xpmc._designs.base import Request, floor_power_of_two
from ..pilot.sizes import AMPLE_NUMBERS, BRIEF_PILOT, FULL_PILOT, ROUND_NUMBERS, PilotSize

_USUAL_ROUND, _LONG_RUN_ROUNDS = 4096, 512  # rounds stop at this or n/512; their points cost ten times the run's
SMALLEST_ROUND = 8  # a trial is read as eight smaller nets


def fits_in_memory(request: Request) -> bool:
    return ROUND_NUMBERS // request.width >= BRIEF_PILOT.least_size(request.dimension or 1)


def pilot_for(request: Request) -> tuple[PilotSize, int]:
    """The kind of pilot, and the size of its rounds."""
    dimension = request.dimension or 1
    is_one_look = not (fits_in_memory(request) or request.sequential)  # a shift sets no rounds aside
    if request.budget < FULL_PILOT.least_budget(dimension) or is_one_look:
        return BRIEF_PILOT, max(BRIEF_PILOT.round_size(request), SMALLEST_ROUND)
    usual = max(min(_USUAL_ROUND, AMPLE_NUMBERS // 2 // dimension), 32 * dimension)
    most = floor_power_of_two(max(usual, request.expected // _LONG_RUN_ROUNDS))
    return FULL_PILOT, min(FULL_PILOT.round_size(request), most)
