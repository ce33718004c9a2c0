"""`bms sil`."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from bms_cli.console import note, progress, say, say_json
from bms_cli.estimator_flags import EstimatorFlags, ResampleFlag, Soc0Flag, numbers
from bms_cli.flags import JsonFlag, LogArgument, ReportFlag
from bms_cli.log_flags import LogFlags
from bms_cli.target_flags import TargetFlags
from bms_core.support.errors import BmsError
from bms_core.support.files import check_outputs

if TYPE_CHECKING:
    from bms_sil import SilResult


def sil(
    log: LogArgument,
    estimator: EstimatorFlags,
    machine: TargetFlags,
    reading: LogFlags,
    soc0: Soc0Flag = None,
    resample: ResampleFlag = "mean",
    code: Annotated[
        Path | None, Option(metavar="DIR", help="Test this generated folder, by its own config.")
    ] = None,
    junit: Annotated[Path | None, Option(metavar="FILE.xml", help="Also write JUnit XML.")] = None,
    report: ReportFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Build the C, run it on a log, and compare it with Python at every step."""
    from bms_cli.drive import prepare, samples, sleeps
    from bms_sil import run_sil
    from bms_sil.junit import write_junit

    if code and not estimator.config:
        estimator = replace(estimator, config=_config_in(code))
        if differing := estimator.load().differences(EstimatorFlags(estimator.config).load()):
            raise BmsError(
                f"{code}: was generated with another {', '.join(differing)}; drop the flag"
            )
    sources = [*code.glob("*.[ch]"), *code.glob("*/*/*.c")] if code else []
    check_outputs(
        [junit, report], [log, reading.dbc, *estimator.files(), *machine.files(), *sources]
    )
    start, target = numbers("--soc0", soc0), machine.load("host")
    config, stepped = prepare(log, reading, estimator, resample)
    if code and config.cells != estimator.load().cells:
        raise BmsError(
            f"{log}: has {config.cells} cells, but {code} is for {estimator.load().cells}"
        )
    with progress() as show:
        result = run_sil(
            config,
            *samples(stepped),
            soc0=start,
            target=target,
            code=code,
            progress=show,
            **sleeps(stepped),
        )
    if junit:
        write_junit(result, f"{config.filter} {config.arith} on {log.name}", junit)
    if report:
        from bms_cli.report.sil import write_sil_report

        write_sil_report(report, config, result, log)
    if result.saturated_steps:
        note(f"warning: the C saturated a value in {result.saturated_steps:,} steps")
    if result.faulty_steps:
        note(f"warning: the C flagged a sensor fault in {result.faulty_steps:,} steps")
    if as_json:
        figures = asdict(replace(result, soc_difference=None))  # type: ignore[arg-type]
        del figures["soc_difference"]
        say_json({"passed": result.passed, "failure": result.failure, **figures})
    else:
        say_result(result, f"{config.cell.name}, {config.filter}, {config.arith}")
    if not result.passed:
        raise Exit(1)


def _config_in(code: Path) -> Path:
    found = sorted(code.glob("*_config.toml"))
    if len(found) != 1:
        raise BmsError(
            f"{code}: holds {len(found)} generated configs, not one; name it with --config"
        )
    return found[0]


def say_result(result: "SilResult", what: str) -> None:
    if not result.passed:
        say(f"FAIL on {result.target} ({what}): {result.failure}")
        say(f"  tools      {result.tools}")
        return
    soc, sigma = (result.deviations[name].largest for name in ("state soc", "output soc_sigma"))
    say(f"PASS on {result.target} ({what}): {result.steps:,} steps")
    say(f"  twin       the same bits in all {result.words_per_step:,} words of state and output")
    say(f"  reference  SOC within {soc:.1e}, its sigma within {sigma:.1e}")
    say(f"  tools      {result.tools}")
