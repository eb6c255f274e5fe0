"""A filter that is wrong says so, once; one that is right does not."""

import pickle
import warnings

import numpy as np
import pytest

from gsf import FilterWarning, GaussianMixture, GaussianSumFilter, Motion, Sensor

pytestmark = pytest.mark.filterwarnings("error")


def level(q=1e-4, **options):
    prior = GaussianMixture.gaussian(0, 0.01)
    return GaussianSumFilter(prior, Motion.linear(1, q), Sensor.linear(1, 1), **options)


def noise(count):
    return np.random.default_rng(0).standard_normal(count)


def test_a_jump_warns_once_and_the_doubt_ends_with_its_cause():
    flt, zs = level(), np.r_[noise(20), 20 + noise(1000)]
    with pytest.warns(FilterWarning, match="at time 24, .*contradict.*raise Q") as caught:
        track = flt.run(zs)
    assert [warning.filename for warning in caught] == [__file__]
    assert track.doubtful[[22, 23, 100, -1]].tolist() == [False, True, True, False]
    restored = pickle.loads(pickle.dumps(flt))
    assert restored.run(np.full(6, 60)).doubtful[-1]
    assert restored.predict().doubtful
    assert restored.update(None).doubtful


def test_a_mild_misfit_that_lasts_raises_the_doubt():
    prior, still = GaussianMixture.gaussian(0, 1e-4), Motion.linear(1, 0)
    flt = GaussianSumFilter(prior, still, Sensor.linear(1, 1))
    # Each is 2.5 sds out, and so contradicts nothing by itself.
    with pytest.warns(FilterWarning, match="for a while"):
        track = flt.run(2.5 * (-1) ** np.arange(20))
    assert track.doubtful[-1]
    assert not track.doubtful[:5].any()


def test_a_gate_that_locks_the_filter_out():
    with pytest.warns(FilterWarning, match="gate has rejected"):
        assert level(gate=0.999).run(np.full(10, 20)).doubtful[-1]


@pytest.mark.parametrize("options", [{}, {"gate": 0.999}])
def test_lone_outliers_are_no_cause(options):
    zs = noise(3000)
    zs[::30] = 40 * (-1) ** np.arange(100)
    assert not level(**options).run(zs).doubtful.any()


def test_a_warning_made_an_error_leaves_the_filter_as_it_was():
    flt = level()
    with pytest.raises(FilterWarning):
        flt.run(np.full(10, 20))
    assert (flt.time, flt.x[0]) == (0, 0)


def test_a_coarse_ring_is_honest():
    prior = GaussianMixture.gaussian([3, 4], [1e4, 1e4])
    sensor = Sensor(lambda x: np.hypot(*x.T), 0.01, vectorized=True)
    flt = GaussianSumFilter(prior, Motion.linear(np.eye(2), [0.01, 0.01]), sensor, max_components=8)
    track = flt.run(30 + 0.1 * noise(8))
    assert track.budget_exhausted[:4].all()
    assert not track.doubtful.any()


def map_beacons(seed):
    """Return the largest error in sds, and whether the filter warned."""
    rng = np.random.default_rng(seed)
    beacons, steps = rng.uniform(-25, 25, (4, 2)), np.arange(60)
    robots = 15 * np.column_stack([np.cos(steps / 10), np.sin(steps / 10)])
    zs = np.linalg.norm(robots - beacons[steps % 4], axis=1) + 0.5 * rng.standard_normal(60)

    def h(x, beacon, robot):
        return np.linalg.norm(x[:, 2 * beacon : 2 * beacon + 2] - robot, axis=1)

    prior = GaussianMixture.gaussian(np.zeros(8), np.full(8, 900))
    flt = GaussianSumFilter(
        prior, Motion.linear(np.eye(8), np.zeros(8)), Sensor(h, 0.25, vectorized=True)
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        flt.run(zs, sensor_inputs=[{"beacon": k % 4, "robot": robots[k]} for k in steps])
    errors = np.abs(flt.x - beacons.ravel()) / np.sqrt(np.diag(flt.P))
    return errors.max(), [warning.category for warning in caught] == [FilterWarning]


def test_range_only_mapping_is_right_or_warns():
    error, warned = map_beacons(seed=0)
    assert error < 5 or warned
