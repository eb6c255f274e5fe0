"""`gsf track --fit` on logs with outliers, biases, and values that they do not determine."""

import re
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import multivariate_normal
from typer.testing import CliRunner

from scenarios.bench.logs.made_up import drift, made_up
from scenarios.cli import app
from scenarios.logs import read_log
from scenarios.tracking import fit, options
from scenarios.tracking.fit.drift import agreed
from scenarios.tracking.fit.spline import Spline
from scenarios.tracking.job import Job
from scenarios.tracking.misses import misses_of
from scenarios.tracking.noise import Noise

YARD = np.array([[0, 0], [30, 0], [30, 25], [0, 25]])
CEILING = np.array([[0, 0, 2.5], [7, 0, 2.5], [7, 6, 2.5], [0, 6, 2.5]])


def circle(times, radius=8, speed=1, centre=(15, 12)):
    angles = speed * times / radius
    return centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def standing(times):
    return np.tile([10.0, 8.0], (len(times), 1))


def loops(times, height=1.0):
    return np.column_stack([circle(times, 2.2, 0.7, (3.5, 3)), height + 0.5 * np.sin(times / 2)])


@pytest.fixture
def site(tmp_path):
    """Write a log whose ranges (epochs, anchors) are too long by `errors`, and name its files."""

    def write(errors=0, *, anchors=YARD, path=circle, epochs=200, rate=5, sd=0.1, scale=1):
        times = np.arange(epochs) / rate
        truth, names = path(times), [f"A{i}" for i in range(len(anchors))]
        ranges = scale * np.linalg.norm(truth[:, None] - anchors, axis=2) + errors
        ranges += np.random.default_rng(0).normal(0, sd, ranges.shape)
        table = np.column_stack([times, ranges, truth[:, :2]])
        header = ["t", *names, "true_x", "true_y"]
        np.savetxt(tmp_path / "log.csv", table, "%.5f", ",", header=",".join(header))
        rows = "".join(f"A{i},{','.join(map(str, at))}\n" for i, at in enumerate(anchors))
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
    log = options.fit_to_log(read_log(files[0], sensors=files[1]), Noise(), None)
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


def test_drift_under_level_anchors_is_neither_a_scale_nor_a_bias(site):
    errors = 0.05 * drift(150, 4, 15, np.random.default_rng(4))
    files = site(errors, anchors=CEILING, path=loops, epochs=150, sd=0.04)
    result, plain = track(files, "--fit --smooth"), track(files, "--range-sd 0.064 --smooth")
    assert number(result, "position RMSE") < number(plain, "position RMSE")
    assert not re.search("fitted: .*(scale|bias)", result.stderr)
    assert number(result, "--range-sd") == pytest.approx(np.hypot(0.04, 0.05), rel=0.2)
    assert "so none is fitted; if you know it, give --range-scale" in result.stderr


def test_a_scale_is_found_under_level_anchors_that_are_not_on_a_circle(site):
    anchors = np.vstack([CEILING, [3.5, 3, 2.5]])
    noise, notices = fitted(site(anchors=anchors, path=loops, epochs=100, sd=0.02, scale=1.05))
    assert noise.range_scale == pytest.approx(1.05, abs=0.01)
    assert not notices


def test_a_tiny_change_of_a_log_that_crosses_the_anchors_plane_leaves_the_fit(site):
    errors = 0.05 * drift(100, 4, 15, np.random.default_rng(0))
    files = site(errors, anchors=CEILING, path=lambda t: loops(t, 2.3), epochs=100, sd=0.04)
    log = read_log(files[0], sensors=files[1]).in_space()
    first, second = (
        next(fit.candidates(Job(replace(log, ranges=log.ranges.round(digits))), Noise())).noise
        for digits in (5, 4)
    )
    values = [np.array(list(each.numbers().values()), float) for each in (first, second)]
    assert_allclose(*values, rtol=0.01)
    assert first.sensor_bias.keys() == second.sensor_bias.keys()


def test_landmarks_that_are_seen_in_turn_get_no_bias_from_their_drift():
    case = made_up(80)
    assert "one or two at a time, circle, clear, bias: none, drift" in case.description
    noise = next(fit.candidates(Job(case.log), Noise())).noise
    assert (noise.range_bias, noise.range_scale, noise.sensor_bias) == (None, None, {})


def test_what_the_parts_agree_on_is_the_least_squares_of_their_whole_covariance():
    rng, parts = np.random.default_rng(0), np.arange(1536) // 6
    effects = rng.uniform(0.5, 1.5, (1536, 1))
    misses = effects[:, 0] * (2 + 0.8 * rng.normal(size=256)[parts]) + rng.normal(size=1536)
    evidence, size = agreed(effects, misses, slice(1), 1.0, np.array([10.0]))
    assert size == pytest.approx(0.8, rel=0.15)
    together = [np.equal.outer(parts >> level, parts >> level) for level in range(7)]
    cov = np.eye(1536) + size**2 * (together[0] + sum(together[1:]) / 2) * effects * effects.T
    weighted = np.linalg.solve(cov, effects[:, 0])
    assert evidence.information.item() == pytest.approx(weighted @ effects[:, 0], rel=0.05)
    assert evidence.score.item() == pytest.approx(weighted @ misses, rel=0.05)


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


def test_the_recorded_loops_among_level_anchors_get_a_bias_and_no_scale(recorded_logs):
    folder = recorded_logs / "starloc"
    result = track((folder / "ranges.csv", folder / "anchors.csv"), "--fit --smooth")
    assert number(result, "position RMSE") < 0.08
    assert not re.search("fitted: .*scale", result.stderr)
    # Against the truth, the median error of the ranges is -0.09 m.
    assert number(result, "--range-bias") == pytest.approx(-0.09, abs=0.02)


def test_the_notice_of_doubt_names_a_bias_and_the_fit(site):
    result = track(site(0.4, epochs=40), "--range-sd 0.1")
    assert re.search(r"doubtful.*A bias .* --fit .* --range-bias", result.stderr)
    assert "doubtful" not in track(site(0.4, epochs=40), "--range-sd 0.1 --range-bias 0.4").stderr
