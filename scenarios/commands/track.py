"""``gsf track``."""

import sys
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from scenarios.files import replacing
from scenarios.terminal import printable


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def command(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG...",
            help="A table with time, sensor_x, sensor_y and range, bearing or both; or, with "
            "--sensors, a time and a column for each sensor. Several files are joined, such as one "
            "named after each sensor.",
        ),
    ],
    out: Annotated[
        Path | None, _option("FILE", "The track as CSV; by default, standard output.")
    ] = None,
    plot: Annotated[Path | None, _option("FILE", "A picture: .png, .svg or .pdf.")] = None,
    range_sd: Annotated[
        float | None, _option("SD", "Use the ranges, or range differences, with this noise.")
    ] = None,
    bearing_sd: Annotated[
        float | None, _option("SD", "Use the bearings, with this noise in their own unit.")
    ] = None,
    bearing_unit: Annotated[
        str | None, _option("UNIT", "deg, rad or mrad; needed unless the log names it.")
    ] = None,
    bearing_convention: Annotated[
        str | None, _option("NAME", "compass (clockwise from +y) or math (anticlockwise from +x).")
    ] = None,
    accel_noise: Annotated[
        float | None,
        _option("Q", "Intensity of the white acceleration, in length^2/s^3.  [default: 1]"),
    ] = None,
    fit: Annotated[
        bool,
        typer.Option(
            "--fit", help="Estimate the noise that is not given, with outliers, biases and a scale."
        ),
    ] = False,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Give each row the later measurements too.")
    ] = False,
    range_bias: Annotated[float | None, _option("LENGTH", "Subtracted from every range.")] = None,
    sensor_bias: Annotated[
        list[str] | None,
        _option("NAME=LENGTH", "Subtracted from one sensor's too; X,Y may name it. Repeatable."),
    ] = None,
    range_scale: Annotated[
        float | None, _option("FACTOR", "Every range is then divided by it.")
    ] = None,
    outlier_share: Annotated[
        float | None,
        _option("P", "The share of ranges that are outliers; 0 keeps --fit from seeking any."),
    ] = None,
    outlier_sd: Annotated[float | None, _option("SD", "The noise of an outlier.")] = None,
    outlier_bias: Annotated[
        float | None, _option("LENGTH", "How much too long an outlier is on average.")
    ] = None,
    gate: Annotated[
        float | None, _option("P", "Reject measurements outside this probability, such as 0.999.")
    ] = None,
    prior: Annotated[
        str | None, _option("X,Y[,VX,VY]", "The state at the first row; by default, derived.")
    ] = None,
    prior_sd: Annotated[
        str | None, _option("POS[,VEL]", "The prior's sds, or four for x, y, vx and vy.")
    ] = None,
    splitter: Annotated[str, _option("SPEC", "One from `gsf list`, none or module:name.")] = "l2",
    max_components: Annotated[int, _option("N", "The most components after a step.")] = 32,
    tolerance: Annotated[float | None, _option("T", "Smaller is slower and more accurate.")] = None,
    column: Annotated[
        list[str] | None,
        _option(
            "ROLE=NAME",
            "A column's name in the log, or its number; or several, as 2-9 or 2,4. Repeatable.",
        ),
    ] = None,
    rows: Annotated[
        list[str] | None,
        _option("COLUMN=VALUE", "Read only the rows with this value, as in 1=range. Repeatable."),
    ] = None,
    skip_unknown: Annotated[
        bool, typer.Option("--skip-unknown", help="Leave out sensors that have no position.")
    ] = False,
    missing: Annotated[
        list[float] | None,
        _option("NUMBER", "What the log has for no measurement, such as 65535. Repeatable."),
    ] = None,
    sensor: Annotated[
        list[str] | None,
        _option("[NAME=]X,Y[,Z]", "A fixed sensor, for a log without positions. Repeatable."),
    ] = None,
    sensors: Annotated[
        Path | None, _option("FILE", "A table of sensors: name, x, y and perhaps z.")
    ] = None,
    truth: Annotated[
        Path | None, _option("FILE", "True positions to score against: time, x, y.")
    ] = None,
    truth_offset: Annotated[float, _option("SECONDS", "Added to the times of --truth.")] = 0.0,
    truth_column: Annotated[
        list[str] | None, _option("ROLE=NAME", "As --column, for the time, x, y and z of --truth.")
    ] = None,
    truth_rows: Annotated[
        list[str] | None, _option("COLUMN=VALUE", "As --rows, for --truth.")
    ] = None,
    tag_height: Annotated[
        float | None,
        _option("Z", "With sensor heights, track in the plane at this one, not in 3-D."),
    ] = None,
    time_unit: Annotated[str | None, _option("UNIT", "s, ms, us, ns, min, h or d.")] = None,
    decimal: Annotated[
        str | None, _option("MARK", "point or comma, where the log leaves it in doubt.")
    ] = None,
    encoding: Annotated[
        str | None, _option("NAME", "Such as cp1251; by default, detected.")
    ] = None,
    score_from: Annotated[
        int | None, _option("ROW", "The first row of the track that is scored.  [default: 11]")
    ] = None,
) -> None:
    """Track a recorded log of ranges or bearings with a constant-velocity model."""
    import gsf
    from scenarios.logs import read_log
    from scenarios.splitters import make_splitter
    from scenarios.tracking import options, results
    from scenarios.tracking.job import Job
    from scenarios.tracking.misses import misses_of
    from scenarios.tracking.noise import Noise

    noise = Noise(
        range_sd=range_sd,
        bearing_sd=bearing_sd,
        accel_noise=accel_noise,
        range_bias=range_bias,
        range_scale=range_scale,
        outlier_share=outlier_share,
        outlier_sd=outlier_sd,
        outlier_bias=outlier_bias,
    )
    options.check_numbers(
        gate=gate, tolerance=tolerance, tag_height=tag_height, truth_offset=truth_offset
    )
    options.check_noise(noise, will_fit=fit)
    out = None if out == Path("-") else out
    inputs = [*(("the log", path) for path in paths), ("--sensors", sensors), ("--truth", truth)]
    options.check_outputs(inputs, out, plot)
    filter_options = {
        "splitter": make_splitter(splitter),
        "max_components": max_components,
        "tolerance": tolerance or gsf.DEFAULT_TOLERANCE,
        "gate": gate,
    }

    use = [name for name, sd in (("range", range_sd), ("bearing", bearing_sd)) if sd]
    if fit:  # It takes all that the log has, but bearings only if it is told how to read them.
        use = [] if bearing_sd or bearing_convention else ["range"]
    log = read_log(
        paths,
        use=use,
        columns=options.column_names(column or [], "--column"),
        sensor=options.sensors(sensor or []),
        sensors=sensors,
        truth=truth,
        truth_offset=truth_offset,
        truth_columns=options.column_names(truth_column or [], "--truth-column"),
        truth_rows=options.picked_rows(truth_rows or [], "--truth-rows"),
        bearing_unit=bearing_unit,
        bearing_convention=bearing_convention,
        time_unit=time_unit,
        decimal=decimal,
        encoding=encoding,
        rows=options.picked_rows(rows or [], "--rows"),
        skip_unknown=skip_unknown,
        missing=missing or (),
    )
    _tell(log.notices)
    log = options.fit_to_log(log, noise, tag_height)
    noise = replace(noise, sensor_bias=options.sensor_biases(sensor_bias or [], log))
    first_scored = results.first_scored_row(score_from, len(results.last_of_each_row(log)))
    job = Job(log, prior, prior_sd, filter_options, progress=sys.stderr.isatty())

    if fit:
        from scenarios.tracking.fit import fit_and_track

        job, noise, (track, last), notices = fit_and_track(job, noise, smooth)
        _tell(notices)
        start = "" if job.prior == prior else f" --prior {job.prior} --prior-sd {job.prior_sd}"
        typer.echo(f"fitted: {options.as_flags(noise, log)}{start}", err=not out)
    else:
        track, last = job.track(noise, smooth)

    misses = misses_of(log, noise, track)

    # Neither file takes its place until both are complete.
    with ExitStack() as drafts:
        if plot:
            from scenarios.tracking.figure import save

            title = printable(paths[0].name) + f" and {len(paths) - 1} more" * (len(paths) > 1)
            save(drafts.enter_context(replacing(plot)), log, track, misses, title, smooth)
        if out:
            with drafts.enter_context(replacing(out)).open(
                "w", encoding="utf-8", newline=""
            ) as file:
                results.write_csv(file, log, track)
    if not out:
        results.write_csv(sys.stdout, log, track)
    if mirror := job.mirror(noise):
        _tell([mirror.notice()])
    _tell(results.doubts(log, track, last, noise, fit))
    outliers = int(misses.is_outlier.sum()) if noise.outlier_share else None
    for line in results.summary(log, track, first_scored, gate is not None, outliers):
        typer.echo(line, err=not out)


def _tell(notices: Iterable[str]) -> None:
    for notice in notices:
        typer.echo(f"notice: {printable(notice)}", err=True)
