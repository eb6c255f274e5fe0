"""What a user's functions may answer, when they change, and when they expect the wrong thing."""

import pickle

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor, propagate

LINE, STILL = GaussianMixture.gaussian(0.5, 1), Motion.linear(1, 0)
PLANE = GaussianMixture.gaussian([1, 2], np.eye(2))

# Ways to write a function of x[..., 0], given its log, and whether each is vectorised.
FORMS = {
    "vector": (lambda log: log, False),
    "scalar": (lambda log: lambda x: log(x[0]), False),
    "list of scalars": (lambda log: lambda x: [log(x[0])], False),
    "tuple of vectors": (lambda log: lambda x: (log(x),), False),
    "table": (lambda log: log, True),
    "column": (lambda log: lambda x: log(x[:, 0]), True),
    "list of rows": (lambda log: lambda x: [log(row) for row in x], True),
}


def updated(sensor, z, prior=LINE):
    flt = GaussianSumFilter(prior, STILL)
    flt.update(z, sensor)
    return flt.mixture


def predicted(g, vectorized):
    flt = GaussianSumFilter(AWAY, Motion(lambda x, dt: g(x), 0.01, vectorized))
    flt.predict()
    return flt.mixture


def in_a_run(g, vectorized):
    flt = GaussianSumFilter(LINE, STILL, Sensor(g, 0.01, vectorized=vectorized))
    return flt.run_many([[-1.0], [0.0]])[0].mixtures[0]


AWAY = GaussianMixture.gaussian(1.5, 1)
USES = {
    "h": lambda g, v: updated(Sensor(g, 0.01, vectorized=v), -1.0),
    "h in a run": in_a_run,
    "h ahead": lambda g, v: Sensor(g, 0.01, vectorized=v).predict(AWAY),
    "f": predicted,
    "g": lambda g, v: propagate(AWAY, g, vectorized=v),
    "log_p": lambda g, v: updated(Sensor.likelihood(lambda z, x: g(x), v), 1.0, FAR),
}
FAR = GaussianMixture.gaussian(3.5, 1)


def outcome(use, *arguments):
    try:
        mixture = use(*arguments)
    except ValueError as error:
        return str(error)
    return mixture.weights.tolist(), mixture.means.tolist(), mixture.covs.tolist()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("use", "form"),
    [
        *((use, form) for use in ("h", "g") for form in FORMS),
        *((use, form) for use in ("f", "log_p") for form in ("vector", "table")),
        *((use, "table") for use in ("h in a run", "h ahead")),
    ],
)
def test_masked_is_undefined_as_nan_is(use, form):
    write, vectorized = FORMS[form]
    is_undefined = []

    def log(x):
        is_undefined.append(np.any(x <= 0))
        return np.ma.log(x).filled(np.nan) if np.ndim(x) else np.log(x)

    masked, nan = (outcome(USES[use], write(each), vectorized) for each in (np.ma.log, log))
    assert any(is_undefined)
    assert masked == nan


@pytest.mark.parametrize("edge", [3.5, np.inf])
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("use", USES)
def test_a_mask_on_most_of_the_estimate_is_ignored_with_a_warning(use, vectorized, edge):
    with pytest.warns(FilterWarning, match="is masked on too much"):
        masked = USES[use](lambda x: np.ma.masked_where(x < edge, 2 * x), vectorized)
    plain = USES[use](lambda x: 2 * x, vectorized)
    assert_allclose([masked.mean()[0], masked.cov()[0, 0]], [plain.mean()[0], plain.cov()[0, 0]])


def test_outputs_too_large_to_square_are_propagated():
    assert propagate(LINE, lambda x: 1e200).means[0, 0] == pytest.approx(1e200)
    assert_allclose(propagate(PLANE, lambda x: x * [1e200, 1]).means, [[1e200, 2]])


def test_a_masked_log_gives_the_posterior_of_a_grid():
    x = np.linspace(1e-4, 3, 30_000)
    density = np.exp(-0.5 * (x - 0.5) ** 2 - 50 * (np.log(x) + 1) ** 2)
    posterior = updated(Sensor(np.ma.log, 0.01), -1.0)
    assert_allclose(posterior.mean(), np.average(x, weights=density), atol=0.003)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_detection_is_undefined(vectorized):
    def missed(chance):
        sensor = Sensor(lambda x: x, 1.0, vectorized=vectorized).in_clutter(0.1, chance)
        return updated(sensor, []).mean()

    masked = missed(lambda x: np.ma.masked_where(x < 0, np.full_like(x, 0.5)))
    assert_array_equal(masked, missed(lambda x: np.where(x < 0, np.nan, 0.5)))
    assert_allclose(masked, 1.009, atol=0.03)  # the mean of N(0.5, 1) above 0


GAIN = 1.0


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs compiled models")
def test_a_model_that_is_compiled_again_is_the_one_that_runs(monkeypatch):
    h = numba.njit(inline="always")(lambda x: GAIN * x[0])
    log_p = numba.njit(lambda z, x: -0.5 * (z - GAIN * x[0]) ** 2)
    sensor = Sensor(h, 1.0)
    for gain in 1.0, 2.0:
        monkeypatch.setitem(globals(), "GAIN", gain)
        h.recompile(), log_p.recompile()
        means = [
            GaussianSumFilter(LINE, STILL, sensor).run([2.0]).means[0],
            updated(sensor, 2.0).mean(),
            updated(Sensor.likelihood(log_p), 2.0).mean(),
        ]
        assert_allclose(means, (0.5 + 2 * gain) / (1 + gain**2), atol=1e-3)


@pytest.mark.parametrize("verb", ["steps", "run"])
@pytest.mark.parametrize(
    ("Q", "R"),
    [
        (lambda x: np.diag([x[0] ** 2, 1]), 1),
        (lambda x: np.diag(0.1 * x), 1),
        (lambda s: s.T @ s, 1),
        (lambda dt, x: np.diag(dt * x**2), 1),
        (lambda x, dt: np.diag(dt * x**2), 1),
        (np.eye(2), lambda x: 0.1 * x[0] ** 2),
    ],
)
def test_noise_that_expects_the_state_is_told_of_additive(Q, R, verb):
    flt = GaussianSumFilter(PLANE, Motion(lambda x, dt: x, Q), Sensor(lambda x: x[0], R))
    with pytest.raises((AttributeError, TypeError, ValueError), match="additive=False"):
        flt.run([1.0]) if verb == "run" else (flt.predict(), flt.update(1.0))


def test_noise_that_takes_dt_for_the_state_and_runs_is_warned_of():
    flt = GaussianSumFilter(LINE, Motion(lambda x, dt: x, lambda x: 0.1 * x**2))
    with pytest.warns(FilterWarning, match=r"Q\(x\) is given dt.*additive=False"):
        flt.predict()


def test_a_matrix_that_expects_the_state_is_told_of_the_plain_models():
    flt = GaussianSumFilter(PLANE, Motion.linear(lambda x: np.diag(x[:2]), [1, 1]))
    with pytest.raises(TypeError, match=r"never the state.*Motion\(f, Q\)"):
        flt.predict()
    with pytest.raises(TypeError, match=r"never the state.*Sensor\(h, R\)"):
        flt.update(1.0, Sensor.linear(lambda x: x, 1))


def test_another_fault_of_a_noise_passes_as_it_is():
    flt = GaussianSumFilter(LINE, Motion.linear(1, lambda dt: [][0]))
    with pytest.raises(IndexError, match=r"^list index out of range$"):
        flt.predict()


def read_only_copy(value):
    """Unpickle with every array read-only, as from a memory map."""
    buffers = []
    stored = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return pickle.loads(stored, buffers=[bytes(each) for each in buffers])


@pytest.mark.parametrize("options", [{}, {"history": 3.0}, {"bounds": ([-9, -9], [9, 9])}])
def test_a_filter_of_read_only_arrays_needs_no_other_kernels(options):
    # The fixture `one_copy_of_each_kernel` fails a test that compiles a kernel again.
    cruise, glint = Motion.linear([[1, 1], [0, 1]], [1, 1]), GaussianMixture([9, 1], [0, 0], [1, 9])
    either = Motion.switching([cruise, Motion.linear(np.eye(2), [1, 1])], [[0.9, 0.1], [0.1, 0.9]])
    first = Sensor.linear([1, 0], 1)
    for motion, sensor in (cruise, first), (either, Sensor.one_of([first, Sensor(np.sum, glint)])):
        flt = GaussianSumFilter(PLANE, motion, sensor, **options)
        flt.run([3.0])
        copy = read_only_copy(flt)
        assert_allclose(copy.smooth([4.0, 5.0]).means, flt.smooth([4.0, 5.0]).means)
        assert_allclose(*(each.observe(4, 6.0).log_likelihood for each in (copy, flt)))
