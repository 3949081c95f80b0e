"""A seeded slice of the campaign on random problems. The limits leave room for so few runs to be unlucky."""

from dataclasses import replace

import pytest

from bench import campaign
from bench.problems.families import FAMILIES

FIRST_DRAW = 100_000


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "draws", "step"), [(2**13, 3, 1), (2**16, 1, 1), ("tolerance", 1, 3)])
def test_the_default_is_seldom_confidently_wrong(budget, draws, step):
    runs = list(campaign.survey(list(FAMILIES)[::step], range(FIRST_DRAW, FIRST_DRAW + draws), [budget]))
    assert [run for run in runs if run.exception] == []
    assert sum(run.gross for run in runs) <= 2 + len(runs) // 200
    assert sum(run.silent for run in runs) <= 5 + 0.06 * len(runs)
    assert campaign.tally(runs).warned <= {2**13: 0.37, 2**16: 0.2, "tolerance": 0.6}[budget]


def test_it_notices_a_wrong_answer(monkeypatch):
    honest = FAMILIES["smooth"]
    monkeypatch.setitem(FAMILIES, "shifted", lambda rng: replace(case := honest(rng), exact=case.exact * (1 + 1e-9)))
    runs = list(campaign.survey(["smooth", "shifted"], range(3), [2**13]))
    assert [run.gross for run in runs] == [False] * 3 + [True] * 3
    assert {target.worst_family for target in campaign.targets(runs) if not target.met} == {"", "shifted"}
