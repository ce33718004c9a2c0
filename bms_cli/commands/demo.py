"""`bms demo`."""

import subprocess
import sys
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from bms_cli.commands.sil import say_result
from bms_cli.console import progress, say, say_table
from bms_core.support.errors import BmsError

_MARK = "Written by bms demo, which may replace the files in this folder.\n"
_FILES = "module.csv", "estimate.csv", "report.html"


def demo(
    output: Annotated[
        Path, Option("-o", "--output", metavar="DIR", help="The folder to write in.")
    ] = Path("bms-demo"),
) -> None:
    """Simulate a worn module, estimate, generate C, run SIL and write a report."""
    from bms_cli.drive import samples
    from bms_cli.estimating import estimate_to_csv
    from bms_cli.report.counter import counter_section
    from bms_cli.report.estimates import estimate_sections
    from bms_cli.report.page import evidence, write_page
    from bms_cli.report.sil import sil_sections, sil_verdict
    from bms_codegen import Twin, generate
    from bms_core import load_config, load_simulation, simulate
    from bms_core.logs.write import write_log
    from bms_sil import load_target, run_sil

    config, target = load_config(), load_target("host")
    target.compile_command(config.arith)  # report a missing compiler before simulating
    _claim(output)
    log_path, estimate_path, report_path = (output / name for name in _FILES)
    with progress() as show, _compiling_the_reference() as compiler:
        show("Simulating a drive, a charge and a rest", 0.0)
        log = simulate(load_simulation(Path(__file__).parent.parent / "demo.toml"))
        write_log(log, log_path, cell_temperatures=True)
        show("Estimating in fixed point", 0.2)
        digest = estimate_to_csv(Twin(config), log, estimate_path, True, show)
        show("Generating C", 0.4)
        generate(config, output / "firmware")
        code = output / "firmware"
        compiler.wait()
        result = run_sil(config, *samples(log), target=target, code=code, progress=show)
    against_counter = counter_section(config, log, digest)
    sections = [
        against_counter,
        *estimate_sections(digest),
        *sil_sections(config, result),
        evidence(config, [log_path], result.sha256),
    ]
    write_page(report_path, "bms demo", sil_verdict(result), sections, result.passed)
    say_table(*digest.table())
    say(against_counter.paragraphs[0])
    say_result(result, f"{config.filter}, {config.arith}")
    say(f"The C is in {code}. Open {report_path}")
    if not result.passed:
        raise Exit(1)


def _compiling_the_reference() -> "subprocess.Popen[bytes]":
    """Numba compiles on one core, so a second process fills the cache meanwhile."""
    code = "import bms_core as bms; bms.Estimator(bms.load_config()).step(0, 3.7)"
    return subprocess.Popen([sys.executable, "-P", "-c", code], stderr=subprocess.DEVNULL)


def _claim(folder: Path) -> None:
    """Mark the folder as the demo's, unless that would put a user's files at risk."""
    from bms_core.support.files import check_folder, write_text

    check_folder(folder)
    mark = folder / ".bms-demo"
    for path in (folder / name for name in _FILES if not mark.exists()):
        if path.exists():
            raise BmsError(f"{path}: was not written by bms demo; choose another folder with -o")
    write_text(mark, _MARK)
