"""A likelihood that is a sum of 1,000 one-dimensional log integrals, with its gradient, under `jit` and `vmap`.

Each subject has Poisson counts whose log rate has a normal effect. The peer is adaptive Gauss–Hermite quadrature with
15 nodes, written by hand.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import xpmc
from bench.harness.tables import median_seconds, print_table

SUBJECTS, VISITS, NEWTON_STEPS = 1000, 5, 8
PARAMETERS = (1.0, 0.8)
"""The mean and the spread of the log rates."""


def counts() -> np.ndarray:
    generator = np.random.default_rng(0)
    return generator.poisson(np.exp(generator.normal(*PARAMETERS, (SUBJECTS, 1))), (SUBJECTS, VISITS)).astype(float)


def log_likelihood(z, parameters, seen):
    log_rate = (parameters[0] + parameters[1] * z)[..., None]
    return jnp.sum(seen * log_rate - jnp.exp(log_rate) - jax.scipy.special.gammaln(seen + 1), axis=-1)


def by_quadrature(nodes: int):
    places, weights = np.polynomial.hermite_e.hermegauss(nodes)

    def subject(parameters, seen, _):
        height = lambda z, at=parameters: log_likelihood(z, at, seen) - z * z / 2
        slope = jax.grad(lambda z: height(z, jax.lax.stop_gradient(parameters)))
        step = lambda _, z: z - jnp.clip(slope(z) / jax.grad(slope)(z), -1, 1)
        mode = jax.lax.fori_loop(0, NEWTON_STEPS, step, 0.0)
        width = (-jax.grad(slope)(mode)) ** -0.5
        logs = height(mode + width * places) + places**2 / 2
        return jax.nn.logsumexp(logs, b=weights * width / np.sqrt(2 * np.pi))

    return subject


def by_laplace(n: int):
    def subject(parameters, seen, key):
        options = {"args": (parameters, seen), "log": True, "method": "laplace", "n": n, "rng": key}
        return xpmc.expect(log_likelihood, xpmc.Normal(), **options).value

    return subject


def whole(subject):
    """The sum over the subjects, and its gradient."""

    def total(parameters, seen, key):
        return jax.vmap(subject, (None, 0, 0))(parameters, seen, jax.random.split(key, SUBJECTS)).sum()

    return jax.jit(jax.value_and_grad(total))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", nargs="+", type=int, default=[64, 128, 256, 512, 1024])
    budgets = parser.parse_args().budgets
    jax.config.update("jax_enable_x64", True)
    given, keys = (jnp.array(PARAMETERS), jnp.asarray(counts())), jax.random.split(jax.random.key(0), 24)
    (exact, slopes), peer = whole(by_quadrature(60))(*given, keys[0]), whole(by_quadrature(15))

    def row(name: str, function) -> list[object]:
        start = time.perf_counter()
        jax.block_until_ready(function(*given, keys[0]))
        compiling = time.perf_counter() - start
        values, gradients = map(np.array, zip(*(function(*given, key) for key in keys), strict=True))
        calls = {"own": function, "peer": peer}
        seconds = median_seconds(
            {k: lambda g=g: jax.block_until_ready(g(*given, keys[0])) for k, g in calls.items()}, 25
        )
        errors = (f"{np.sqrt(np.mean(np.square(gap))):.2g}" for gap in (values - exact, gradients - slopes))
        times = f"{1e3 * seconds['own']:.1f}", f"{seconds['own'] / seconds['peer']:.1f}×", f"{compiling:.1f}"
        return [name, *errors, *times]

    ways = {"quadrature": peer, **{f"laplace, n = {n:,}": whole(by_laplace(n)) for n in budgets}}
    header = ["", "RMS error of the sum", "of its gradient", "ms", "over quadrature", "compiling, s"]
    print_table(header, (row(*way) for way in ways.items()))


if __name__ == "__main__":
    main()
