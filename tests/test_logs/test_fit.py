"""`gsf track --fit` on logs with outliers, biases, and values that they do not determine."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import multivariate_normal
from typer.testing import CliRunner

from scenarios.cli import app
from scenarios.logs import read_log
from scenarios.tracking import fit
from scenarios.tracking.fit.spline import Spline
from scenarios.tracking.job import Job
from scenarios.tracking.misses import misses_of
from scenarios.tracking.noise import Noise

YARD = np.array([[0, 0], [30, 0], [30, 25], [0, 25]])


def circle(times, radius=8, speed=1, centre=(15, 12)):
    angles = speed * times / radius
    return centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def standing(times):
    return np.tile([10.0, 8.0], (len(times), 1))


@pytest.fixture
def site(tmp_path):
    """Write a log whose ranges (epochs, anchors) are too long by `errors`, and name its files."""

    def write(errors=0, *, anchors=YARD, path=circle, epochs=200, rate=5, sd=0.1, scale=1):
        times = np.arange(epochs) / rate
        truth, names = path(times), [f"A{i}" for i in range(len(anchors))]
        ranges = scale * np.linalg.norm(truth[:, None] - anchors, axis=2) + errors
        ranges += np.random.default_rng(0).normal(0, sd, ranges.shape)
        table, header = np.column_stack([times, ranges, truth]), ["t", *names, "true_x", "true_y"]
        np.savetxt(tmp_path / "log.csv", table, "%.5f", ",", header=",".join(header))
        rows = "".join(f"{name},{x},{y}\n" for name, (x, y) in zip(names, anchors, strict=True))
        (tmp_path / "anchors.csv").write_text(rows)
        return tmp_path / "log.csv", tmp_path / "anchors.csv"

    return write


def track(files, flags, status=0):
    arguments = ["track", str(files[0]), "--sensors", str(files[1]), *flags.split()]
    result = CliRunner().invoke(app, arguments)
    assert result.exit_code == status, result.output
    return result


def number(result, name):
    return float(re.search(rf"{name}[:= ]+(\S+)", result.stderr)[1])


def fitted(files, **given):
    log = read_log(files[0], sensors=files[1])
    best = next(fit.candidates(Job(log), Noise(**given)))
    return best.noise, best.notices


def blocked_in_runs():
    rng, errors = np.random.default_rng(1), np.zeros((200, 4))
    for start in range(5, 200, 12):
        errors[start : start + 5, rng.integers(4)] = rng.uniform(3, 15)
    return errors


def test_the_spline_is_the_gaussian_process_posterior():
    rng, q, sd, vague = np.random.default_rng(0), 0.3, 0.5, 1e6
    times = np.sort(np.r_[0, rng.uniform(0, 10, 59), rng.uniform(25, 30, 30)])
    angles, zs = rng.uniform(0, 6, 90), rng.normal(0, sd, 90)
    looks = np.column_stack([np.cos(angles), np.sin(angles)])
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    kernel = q * early**2 * (3 * late - early) / 6 + vague * (1 + np.outer(times, times))
    prior = kernel * (looks @ looks.T)
    total = prior + sd**2 * np.eye(90)
    gain = np.linalg.solve(total, prior).T

    spline = Spline(times, np.einsum("ni,nj->nij", looks, looks) / sd**2, q)
    unknowns = spline.solve(spline.basis.T @ (looks * zs[:, None] / sd**2))
    means = (looks * (spline.basis @ unknowns)).sum(axis=1)
    assert_allclose(means, gain @ zs, atol=0.01)
    variances = np.einsum("ni,nij,nj->n", looks, spline.covariances(), looks)
    assert_allclose(variances, sd**2 * np.diag(gain), rtol=0.03)
    price = (spline.roughness(unknowns) + spline.log_determinant + 4 * np.log(vague)) / 2
    ours = multivariate_normal(means, sd**2).logpdf(zs) - price
    exact = -(zs @ np.linalg.solve(total, zs) + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    assert ours == pytest.approx(exact, abs=0.1)


def test_a_fast_log_shows_its_turn(site):
    anchors = 3 * np.array([[0, 0], [1, 0], [2, 0], [2, 1], [2, 2], [1, 2], [0, 2], [0, 1]])
    files = site(
        anchors=anchors, path=lambda t: circle(t, 2, 0.5, (3, 3)), epochs=3000, rate=100, sd=0.05
    )
    noise, notices = fitted(files)
    # An acceleration of 0.125 m/s² that holds for the smoother's half second or so.
    assert 0.002 < noise.accel_noise < 0.02
    assert noise == Noise(pytest.approx(0.05, rel=0.02), accel_noise=noise.accel_noise)
    assert not notices


def test_a_steady_turn_is_smoothed_with_less_than_the_likeliest_acceleration(site):
    files = site(epochs=300)
    smoothed = track(files, "--fit --smooth")
    likeliest = track(files, f"--fit --smooth --accel-noise {fitted(files)[0].accel_noise}")
    assert number(smoothed, "position RMSE") < 0.95 * number(likeliest, "position RMSE")


def test_blocked_ranges_are_fitted_marked_and_printed_as_flags(site, tmp_path):
    errors = blocked_in_runs()
    files = site(errors + np.array([0, 0, 0.8, 0]))
    result = track(files, f"--fit --smooth --plot {tmp_path / 'track.svg'}")
    assert number(result, "position RMSE") < 0.05
    assert number(result, "--outlier-share") == pytest.approx(np.mean(errors > 0), rel=0.05)
    assert number(result, "--outlier-bias") == pytest.approx(errors[errors > 0].mean(), rel=0.05)
    assert number(result, "--sensor-bias A2") == pytest.approx(0.8, abs=0.05)
    assert f"outliers: {np.sum(errors > 0)} of 800" in (tmp_path / "track.svg").read_text()
    flags = re.search(r"fitted: (.*)", result.stderr)[1]
    assert track(files, f"{flags} --smooth").stdout == result.stdout


def test_the_marked_outliers_are_the_blocked_ranges(site):
    errors = blocked_in_runs()[:50]
    files = site(errors, epochs=50)
    log = read_log(files[0], sensors=files[1])
    noise = Noise(0.1, accel_noise=0.02, outlier_share=0.1, outlier_sd=4, outlier_bias=9)
    misses = misses_of(log, noise, Job(log).track(noise, smooth=True).track)
    assert_allclose(misses.sizes, errors.ravel(), atol=0.5)
    assert misses.is_outlier.tolist() == (errors.ravel() > 0).tolist()


def test_two_anchors_blocked_from_the_start_are_no_scale(site):
    errors = np.zeros((200, 4))
    errors[:40, :2] = 9
    result = track(site(errors), "--fit --smooth")
    assert number(result, "position RMSE") < 0.05
    assert not re.search("--range-scale|--range-bias|--sensor-bias", result.stderr)


def test_a_start_among_blocked_ranges_gets_a_prior(site):
    errors = blocked_in_runs()
    # For two seconds, all four ranges agree on the target's mirror image in the yard's top wall.
    start = circle(np.arange(10) / 5)[:, None]
    ghost = (0, 50) + (1, -1) * start
    errors[:10] = np.linalg.norm(ghost - YARD, axis=2) - np.linalg.norm(start - YARD, axis=2)
    files = site(errors)
    result = track(files, "--fit --smooth")
    assert number(result, "position RMSE") < 0.07
    flags = re.search(r"fitted: (.* --prior .*)", result.stderr)[1]
    assert track(files, f"{flags} --smooth").stdout == result.stdout


def test_what_is_given_of_the_outliers_is_kept(site):
    files = site(blocked_in_runs()[:60], epochs=60)
    assert fitted(files, outlier_share=0)[0].outlier_sd is None
    noise = fitted(files, outlier_sd=5.0)[0]
    assert (noise.outlier_sd, noise.range_sd) == (5, pytest.approx(0.1, rel=0.2))


def test_a_sensors_bias_is_stated_by_name_or_by_position(site):
    flags = "--range-sd 0.1 --accel-noise 0.02 --smooth"
    clean = number(track(site(epochs=30), flags), "position RMSE")
    files = site(np.array([0, 2, 0, -1]), epochs=30)
    stated = track(files, f"{flags} --sensor-bias a1=2 --sensor-bias 0,25=-1")
    assert number(stated, "position RMSE") == pytest.approx(clean, rel=0.01)
    assert "none of the sensors 'A0'" in track(files, f"{flags} --sensor-bias B=1", 2).stderr
    assert "twice" in track(files, f"{flags} --sensor-bias A0=1 --sensor-bias 0,0=1", 2).stderr


def test_a_bias_that_could_be_any_anchors_does_not_move_the_track(site):
    files = site(np.array([1, 0, 0]), anchors=YARD[:3], path=standing, epochs=100)
    plain = number(track(files, "--range-sd 0.1 --smooth"), "position RMSE")
    assert number(track(files, "--fit --smooth"), "position RMSE") < 1.02 * plain


def test_noise_that_lasts_is_no_bias(site):
    drifts = lfilter([0.04], [1, -0.97], np.random.default_rng(2).normal(size=(600, 4)), axis=0)
    noise = fitted(site(drifts, epochs=600))[0]
    assert (noise.range_bias, noise.range_scale, noise.sensor_bias) == (None, None, {})


def test_an_absurd_scale_is_told_of_and_not_used(site):
    noise, notices = fitted(site(scale=1.3, epochs=300), outlier_share=0)
    assert noise.range_scale is None
    assert "--range-scale that fits best is implausible" in notices[0]


def test_an_undetermined_acceleration_goes_as_near_to_the_default_as_fits(site):
    noise, notices = fitted(site(path=standing, epochs=20, rate=100))
    assert noise.accel_noise == 1
    assert notices == ["the log does not determine --accel-noise; the default is used"]
    # Over 40 s, a q above about 1e-5 would have moved the target by more than can be hidden.
    noise, notices = fitted(site(path=standing))
    assert 1e-8 < noise.accel_noise < 1e-4
    assert "nearest to the default" in notices[0]


def test_simpler_settings_are_used_if_the_filter_does_better_with_them(site, monkeypatch):
    files, honest = site(0.3, epochs=60), fit.candidates

    def with_a_wrong_best(*arguments):
        best, *simpler = honest(*arguments)
        return [best._replace(noise=Noise(0.1, accel_noise=0.02, range_bias=-0.3)), *simpler]

    monkeypatch.setattr(fit, "candidates", with_a_wrong_best)
    result = track(files, "--fit")
    assert "simpler settings" in result.stderr
    assert "--range-bias" not in result.stderr


def test_the_notice_offers_outlier_noise_before_a_gate(site):
    result = track(site(blocked_in_runs()[:12], epochs=12), "--range-sd 0.1")
    assert re.search(r"far from the prediction.*--outlier-share.*--gate", result.stderr)


def test_the_fit_finds_the_biases_of_the_recorded_uwb_log(recorded_logs, tmp_path):
    folder = recorded_logs / "uwb"
    files = tmp_path / "ranges.csv", folder / "anchors.csv"
    files[0].write_text("\n".join((folder / "ranges.csv").read_text().splitlines()[::8]))
    log = read_log(files[0], sensors=files[1], truth=folder / "truth.csv")
    errors = log.ranges - np.linalg.norm(log.truth - log.sensor_positions, axis=1)
    noise = fitted(files)[0]
    assert np.nanmedian(np.abs(errors - noise.offsets(log))) < 0.3 * np.nanmedian(np.abs(errors))
