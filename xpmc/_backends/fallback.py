"""Retry a run on another backend if the one that was chosen automatically fails."""

from collections.abc import Callable

from .base import Backend, NeedsJax, came_from_users_code
from .trees import T


def run_with_fallback(
    name: str,
    attempt: Callable[[Backend], T],
    be: Backend,
    choose: Callable[[str], Backend] | None,
    may_leave: Callable[[], bool],
) -> tuple[T, str | None]:
    """The result of `attempt`, and a message if it had to fall back to NumPy. `name` is the user's function's.

    `choose` gives a backend by its name, and is None if the user chose `be`. `may_leave` says whether the run has
    done so little that it can start again.
    """
    try:
        return attempt(be), None
    except NeedsJax:
        if choose is None:
            raise TypeError(f"{name} returned a JAX tracer on backend={be.name!r}; use backend='jax'") from None
        return attempt(choose("jax")), None
    except Exception as error:  # users' code fails on foreign arrays in any number of ways
        if choose is None or be.name == "numpy" or not may_leave():
            raise
        message = _explained(name, be, error)
    return attempt(choose("numpy")), message


def _explained(name: str, be: Backend, error: Exception) -> str:
    fell_back = f"so the run fell back to NumPy ({f'{type(error).__name__}: {error}':.300})"
    if be.is_device_failure(error):
        return f"{be.name} or its device failed, {fell_back}. If memory ran out, free some or lower block_size."
    if came_from_users_code(error):
        advice = "Write it with xpmc.namespace(x), or pass backend='numpy'."
        return f"{name} cannot run on {be.name} arrays, {fell_back}. {advice}"
    return f"A step outside {name} failed on {be.name}, {fell_back}. Run `python -m xpmc`, or pass backend='numpy'."
