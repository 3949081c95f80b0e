"""Tell the user when an error came from a point that xpmc chose, further out than plain sampling goes."""

import contextlib
from collections.abc import Callable, Iterator

from xpmc._backends.base import came_from_users_code

_NOTE = (
    "xpmc chose the points of this call itself, and some may lie much further out than plain sampling goes. If the "
    "function is not valid there, catch the error in it and return a limiting value, or restrict the inputs with "
    "Truncated or finite limits. With no proposal, method='sobol' stays where the distribution puts its points."
)


@contextlib.contextmanager
def noting_far_points(are_far: Callable[[], bool]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if came_from_users_code(error) and are_far() and _NOTE not in getattr(error, "__notes__", ()):
            error.add_note(_NOTE)
        raise
