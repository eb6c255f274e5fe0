"""``gsf track``."""

import sys
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from scenarios.files import replacing


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def command(
    path: Annotated[
        Path,
        typer.Argument(
            metavar="LOG",
            help="A table with time, sensor_x, sensor_y and range, bearing or both. "
            "true_x and true_y are optional and used only for scoring.",
        ),
    ],
    out: Annotated[
        Path | None, _option("FILE", "The track as CSV; by default, standard output.")
    ] = None,
    plot: Annotated[Path | None, _option("FILE", "A picture: .png, .svg or .pdf.")] = None,
    range_sd: Annotated[float | None, _option("SD", "Use the ranges, with this noise.")] = None,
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
        float, _option("Q", "Intensity of the white acceleration, in length^2/s^3.")
    ] = 1.0,
    range_bias: Annotated[float, _option("LENGTH", "Subtracted from every range.")] = 0.0,
    outlier_share: Annotated[
        float | None, _option("P", "The share of ranges that are outliers.")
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
        list[str] | None, _option("ROLE=NAME", "The log's own name for a column. Repeatable.")
    ] = None,
    sensor: Annotated[
        list[str] | None,
        _option("[NAME=]X,Y", "A fixed sensor, for a log without positions. Repeatable."),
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
    from scenarios.compiling import compile_first
    from scenarios.logs import read_log
    from scenarios.models import constant_velocity
    from scenarios.splitters import make_splitter
    from scenarios.tracking import derive_prior, options, results, with_outliers

    options.check_numbers(
        range_sd=range_sd,
        bearing_sd=bearing_sd,
        accel_noise=accel_noise,
        range_bias=range_bias,
        outlier_share=outlier_share,
        outlier_sd=outlier_sd,
        outlier_bias=outlier_bias,
        gate=gate,
        tolerance=tolerance,
    )
    options.check_noise(range_sd, bearing_sd, range_bias, outlier_share, outlier_sd, outlier_bias)
    out = None if out == Path("-") else out
    options.check_outputs(path, out, plot)
    chosen_splitter = make_splitter(splitter)

    log = read_log(
        path,
        use=[name for name, sd in (("range", range_sd), ("bearing", bearing_sd)) if sd],
        columns=options.column_names(column or []),
        sensor=options.sensors(sensor or []),
        bearing_unit=bearing_unit,
        bearing_convention=bearing_convention,
        time_unit=time_unit,
        decimal=decimal,
        encoding=encoding,
    )
    for notice in log.notices:
        typer.echo(f"notice: {notice}", err=True)
    first_scored = results.first_scored_row(score_from, len(log))
    if log.ranges is not None:
        log = replace(log, ranges=log.ranges - range_bias)
    sds = log.sds(range_sd, bearing_sd)
    if outlier_share and outlier_sd:
        model = log.sensor_with(with_outliers(sds, outlier_share, outlier_sd, outlier_bias or 0))
    else:
        model = log.sensor(range_sd, bearing_sd)

    compile_first()
    flt = gsf.GaussianSumFilter(
        options.stated_prior(derive_prior(log, range_sd, bearing_sd), prior, prior_sd),
        constant_velocity(accel_noise),
        model,
        splitter=chosen_splitter,
        max_components=max_components,
        tolerance=tolerance or gsf.DEFAULT_TOLERANCE,
        gate=gate,
    )
    # The notices below say the same in terms of this command's flags.
    with warnings.catch_warnings(action="ignore", category=gsf.FilterWarning):
        track = flt.run(
            log.zs,
            log.times,
            sensor_inputs=log.sensor_inputs,
            keep_mixtures=False,
            progress=sys.stderr.isatty(),
        )

    # Neither file takes its place until both are complete.
    with ExitStack() as drafts:
        if plot:
            from scenarios.tracking.figure import save

            save(drafts.enter_context(replacing(plot)), log, track, title=path.name)
        if out:
            with drafts.enter_context(replacing(out)).open(
                "w", encoding="utf-8", newline=""
            ) as file:
                results.write_csv(file, log, track)
    if not out:
        results.write_csv(sys.stdout, log, track)
    for doubt in results.doubts(log, track, flt.mixture, sds):
        typer.echo(f"notice: {doubt}", err=True)
    for line in results.summary(log, track, first_scored, gated=gate is not None):
        typer.echo(line, err=not out)
