"""The seeds behind an estimate, which tell whether two estimates are independent."""

from typing import Any, NamedTuple

import numpy as np

from xpmc._backends import Array, Backend, backend_of
from xpmc._backends.streams import identifying_words
from xpmc._backends.trees import is_traced


class Seeds(NamedTuple):
    known: tuple[Any, ...]
    """Two words for each seed. The user's own draws have no seed, so the bytes of their result stand in for one."""
    keys: tuple[Array, ...]
    """The words (…, 2) of keys that are traced, or are those of a batch."""

    @property
    def are_all_ours(self) -> bool:
        return not any(isinstance(seed, bytes) for seed in self.known)


def seeds_of(estimate: Any) -> Seeds:
    known, keys = estimate._sources, estimate._source_keys
    if not (known or keys):
        if estimate.seed is None:
            parts = () if estimate._is_traced() else (estimate.value, estimate.stderr)
            return Seeds((b"".join(backend_of(part).to_host(part).tobytes() for part in parts),), ())
        keys = (identifying_words(estimate.seed),)
    unseen = tuple(words for words in keys if is_traced(words) or words.ndim > 1)
    seen = (words for words in keys if not (is_traced(words) or words.ndim > 1))
    return Seeds((*known, *(tuple(backend_of(words).to_host(words).tolist()) for words in seen)), unseen)


def share_a_seed(be: Backend, left: Seeds, right: Seeds) -> Array:
    """One flag, or one for each run of a batch."""
    shared = be.adopt(bool(set(left.known) & set(right.known)))
    for keys, others in ((left.keys, (*right.keys, *right.known)), (right.keys, left.known)):
        for words in keys:
            for other in others:
                other = np.array(other, np.uint32) if isinstance(other, tuple) else other
                shared = shared | be.xp.all(words == other, axis=-1)
    return shared
