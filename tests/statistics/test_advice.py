"""A warning names its cause, and never advises what the call did already."""

import inspect
import itertools
import pickle

import numpy as np
import pytest

import xpmc
from tests.support import unreliable
from xpmc._statistics.checks.advice import ADVICE, Call
from xpmc._statistics.checks.messages import MESSAGES

NORMAL = xpmc.Normal(np.zeros(3))


def total(z):
    return z.sum(axis=1)


def raises_far_out(z):
    if (abs(z) > 6).any():
        raise ValueError("out of range")
    return total(z)


@pytest.mark.parametrize(
    ("g", "dist", "n", "cause"),
    [
        (raises_far_out, NORMAL, 8192, "search was dropped: f raised an error, ValueError.*Make f return"),
        (lambda z: np.where(total(z) > 9, np.nan, total(z)), NORMAL, 8192, "NaN"),
        (lambda z: z[:, 0], xpmc.Normal(np.zeros(31)), 1000, "no search: it needs 1,781 evaluations.*Raise n"),
        (lambda z: z[:, 0], xpmc.Normal(np.zeros(8200)), 256, "no search.*dimensions.*at most 256, or 8,192"),
        (lambda z: z[:, 0], xpmc.Normal(np.zeros(600)), 1000, "no search: it needs 12,000 evaluations.*Raise n"),
    ],
    ids=["error", "NaN", "budget", "dimensions", "budget of a shift"],
)
def test_a_search_that_gave_nothing_has_its_cause_named(g, dist, n, cause):
    est = unreliable(cause, xpmc.probability, g, dist, above=10, n=n, rng=0)
    assert "below=" not in est.warnings[0]
    assert "default" not in est.warnings[0]


def test_a_search_that_met_only_nans_says_so():
    log_likelihood = lambda z: np.where(total(z) > 10, np.nan, -np.inf)
    est = unreliable("Nothing was hit.*was NaN at", xpmc.expect, log_likelihood, NORMAL, log=True, n=8192, rng=0)
    assert "NaN" in str(est.explain())


@pytest.mark.parametrize("method", ["tempered", "vegas", "tensor"])
def test_a_named_method_says_when_it_had_no_room_to_learn(method):
    unreliable("learned nothing.*Raise n", xpmc.expect, total, NORMAL, method=method, n=200, rng=0)


def test_a_named_search_says_when_it_was_not_made():
    unreliable("learned nothing.*Raise n", xpmc.expect, total, NORMAL, method="tempered", n=500, rng=0)
    unreliable("learned nothing.*ValueError", xpmc.expect, raises_far_out, NORMAL, method="tempered", n=8192, rng=0)


@pytest.mark.filterwarnings("ignore::xpmc.ReliabilityWarning")
def test_uneven_weights_of_a_posterior_get_advice_for_one():
    posterior, causes = xpmc.Posterior(NORMAL, lambda z: 0.4 * z[:, 0] ** 2), set()
    for seed, n in itertools.product(range(3), (2048, 2**16)):
        options = {"method": "sobol", "n": n, "rng": seed}
        mean = xpmc.expect(lambda z: z[:, 0] ** 2, posterior, **options)
        for est in (mean, mean.log_normalizer, xpmc.quantile(total, posterior, 0.9, **options)):
            for text in est.warnings:
                causes.add(text[:20])
                assert "cover the posterior unevenly" in text
                assert not any(word in text for word in ("singularity", "event", "sobol"))
    assert {"The values that are ", "A few points with la"} <= causes


@pytest.mark.parametrize(
    ("done", "words"),
    [
        ({"method": "auto"}, "default"),
        ({"method": "sobol"}, "method='sobol'"),
        ({"has_threshold": True}, "below="),
        ({"has_proposal": True}, "se a proposal"),
        ({"has_atol": True}, "give atol"),
        ({"bits": 64}, "float64"),
        ({"log": True}, "log=True"),
        ({"is_posterior": True}, "singularity"),
    ],
)
def test_no_message_advises_what_was_done(done, words):
    def texts(call):
        for (name, advice), figure in itertools.product(ADVICE.items(), (0.0, 1.0)):
            figures = [np.asarray(figure)] * len(inspect.getfullargspec(MESSAGES[name]).args)
            if not (call.log and name == "no_hits" and not figure):  # the figure says that f returns plain values
                yield f"{MESSAGES[name](*figures)} {advice(call, *figures)}"

    naive = Call(method="vegas", can_learn=True, has_weights=done.get("method") != "sobol", bits=32)
    assert any(words in text for text in texts(naive._replace(has_weights=True)))
    assert [text for text in texts(naive._replace(**done)) if words in text] == []


def test_advice_follows_its_own_run_through_formulas_and_pickles():
    sound = xpmc.expect(total, NORMAL, n=1000, rng=1)
    est = unreliable("default method", xpmc.probability, total, NORMAL, above=10, method="sobol", n=1024, rng=0)
    assert (sound + est).warnings == pickle.loads(pickle.dumps(est)).warnings == est.warnings
    assert "below=" not in est.warnings[0]
