"""Accuracy of `propagate` beside pyest's splitting, at equal component counts."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import gsf
from scenarios.arrays import Array
from scenarios.bench.speed import as_pyest
from scenarios.bench.timing import Row, has, without
from scenarios.problems import Propagation, load_scenario

# For each count, the ways to reach it: (children of a split, rounds).
_ROUTES = {9: ((3, 2), (9, 1)), 27: ((3, 3), (27, 1)), 81: ((3, 4), (9, 2))}
_PENALTIES = (1e-3, 1e-4)  # DeMars's λ
_SPREADS = (1e-3, 1.0)  # the unscented transform's α: pyest's default, and a wide one


def _derivatives(problem: Propagation) -> tuple[Callable[..., Array], Callable[..., Array]]:
    """Return the Jacobian and Hessian that pyest asks for, by central differences."""
    widths = 0.02 * np.sqrt(np.diag(problem.prior.cov()))
    steps, dim = np.diag(widths), len(widths)
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    corners = np.array([a * steps[:, None] + b * steps[None] for a, b in signs]).reshape(-1, dim)
    known: dict[tuple[float, ...], tuple[Array, Array]] = {}

    def both(x: tuple[float, ...]) -> tuple[Array, Array]:
        if x not in known:
            values = problem.g(np.add(x, corners)).T.reshape(-1, 4, dim, dim)
            jacobian = np.einsum("aii->ai", values[:, 0] - values[:, 3]) / (4 * widths)
            hessian = np.einsum("s,asij->aij", signs.prod(axis=1), values)
            known[x] = jacobian, hessian / (4 * np.outer(widths, widths))
        return known[x]

    return (lambda *x: both(x)[0]), (lambda *x: both(x)[1])


def _criteria(problem: Propagation, quick: bool) -> dict[str, tuple[Any, ...]]:
    """Return pyest's criteria with their arguments; a tolerance of -inf splits every component."""
    from pyest.filters.sigma_points import SigmaPointOptions
    from pyest.gm import split

    jacobian, hessian = _derivatives(problem)
    points = SigmaPointOptions(alpha=0.5)

    def g(x: Array) -> Array:
        return problem.g(x[None].copy())[0]

    arguments: dict[str, tuple[Any, ...]] = {
        "variance": (),
        **dict.fromkeys(("fos", "usfos", "safos"), (jacobian,)),
        **dict.fromkeys(("solc", "ussolc", "sasos"), (hessian,)),
        **dict.fromkeys(("sos", "wussos", "wussolc", "wsasos"), (hessian, jacobian)),
        "alodt": (g, points),
        **dict.fromkeys(("sadl", "wussadl"), (jacobian, g, points)),
    }
    names = ("usfos", "wussolc") if quick else arguments
    return {name: (getattr(split, f"id_{name}"), *arguments[name], -np.inf) for name in names}


def _transformed(problem: Propagation, mixture: Any, alpha: float) -> gsf.GaussianMixture:
    """Apply pyest's unscented transform to each component, with g evaluated in one batch."""
    from pyest.filters.sigma_points import SigmaPointOptions, SigmaPoints, unscented_transform

    options, factors = SigmaPointOptions(alpha=alpha), np.linalg.cholesky(mixture.P)
    pairs = list(zip(mixture.m, factors, strict=True))
    values = iter(problem.g(np.vstack([SigmaPoints(m, S, options).X.T for m, S in pairs])))
    moments = [unscented_transform(m, S @ S.T, lambda _: next(values), options) for m, S in pairs]
    means, covs = [each[0] for each in moments], [each[1] for each in moments]
    return gsf.GaussianMixture(mixture.w, means, covs, problem.angles)


def _pyest_results(
    problem: Propagation, count: int, quick: bool
) -> Iterator[tuple[str, gsf.GaussianMixture]]:
    from pyest.gm import GaussSplitOptions
    from pyest.gm.split import recursive_split

    settings = itertools.product(_criteria(problem, quick).items(), _ROUTES[count], _PENALTIES)
    for (name, criterion), (children, rounds), penalty in settings:
        options = GaussSplitOptions(L=children, lam=penalty, recurse_depth=rounds, min_weight=-1)
        mixture = recursive_split(as_pyest(problem.prior), options, *criterion)
        for alpha in _SPREADS:
            label = f"{name}, {rounds} × {children}-way, λ={penalty:g}, α={alpha:g}"
            yield label, _transformed(problem, mixture, alpha)


def propagation(quick: bool) -> Iterator[Row]:
    """Compare KL from the exact density with that of pyest's best settings."""
    if not has("pyest"):
        yield without("pyest", "polar, orbit and halo against pyest")
        return
    for name in ("polar",) if quick else ("polar", "orbit", "halo"):
        problem = load_scenario(name)
        assert isinstance(problem, Propagation)
        problem = replace(problem, samples=5000 if quick else 50_000)
        # pyest's settings are chosen on one sample, and both sides are scored on another.
        tuning, _ = replace(problem, samples=10_000).held_out(0, 0)
        samples, exact = problem.held_out(0, 1)
        assert exact is not None
        for count in (9,) if quick else _ROUTES:
            results = _pyest_results(problem, count, quick)
            label, theirs = max(results, key=lambda result: result[1].logpdf(tuning).mean())
            ours = gsf.propagate(problem.prior, problem.g, count, True, angles=problem.angles)
            our_kl, their_kl = (exact - each.logpdf(samples) for each in (ours, theirs))
            margin = 1.96 * np.std(our_kl - their_kl) / np.sqrt(len(samples))
            yield Row(
                f"{name}: KL with {len(ours)} components against pyest's best with {count}",
                f"{our_kl.mean():.3g} against {their_kl.mean():.3g}, difference ± {margin:.1g} "
                f"({label})",
                "lower",
                our_kl.mean() + margin < their_kl.mean(),
            )
