"""Reading any supported log, by its content and not its name."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bms_core.logs.channels import read_temperature, read_true_soc, read_voltage, required
from bms_core.logs.columns import ColumnMap, map_columns
from bms_core.logs.counter import counted_states, drawn_charge, read_counters
from bms_core.logs.formats.parquet import parquet_table
from bms_core.logs.formats.stream import Stream
from bms_core.logs.formats.text import text_table
from bms_core.logs.gaps import gap_notes
from bms_core.logs.headings import Role, vendor_of
from bms_core.logs.log import Log
from bms_core.logs.notes import NoteKind
from bms_core.logs.options import ReadOptions
from bms_core.logs.raw_samples import read_samples
from bms_core.logs.sign import Evidence, settle_sign
from bms_core.logs.table import Table
from bms_core.logs.timeline import RunsBackwardsError, read_time
from bms_core.support.errors import BmsError
from bms_core.support.files import StrPath

_MATLAB = (b"MATLAB 5", b"MATLAB 7")
_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PARQUET = b"PAR1"
_SKIPPED_DATA = (NoteKind.PART, NoteKind.ROWS)  # noted even for a plain log


def read_log(path: StrPath, options: ReadOptions | None = None) -> Log:
    """Read a log in seconds, amperes (positive on discharge), volts and °C, a row per sample.

    Its notes, each a string `topic: text` with a `kind`, say how it was read; warnings say what
    was mended or is in doubt. A clean plain log has none.
    """
    options = options or ReadOptions()
    table = _open_table(Path(path), options)
    column_map = map_columns(table.source, table.headings, options)
    try:
        return _assemble(table, column_map, options)
    except RunsBackwardsError as error:
        # Some exports have only the time within each step, and the wall clock.
        if (
            column_map.columns[Role.TIME]
            and column_map.columns[Role.CLOCK]
            and not options.time_column
        ):
            warning = NoteKind.BACKWARDS_TIME.note(
                f"{column_map.time.label} runs backwards, so the wall clock is used"
            )
            by_clock = replace(column_map, columns=column_map.columns | {Role.TIME: []})
            with suppress(BmsError):
                return _assemble(replace(table, notes=(*table.notes, warning)), by_clock, options)
        raise BmsError(str(error)) from None


def log_parts(path: StrPath) -> list[str]:
    """The structs of a .mat that hold a log, each a value for `struct`; none for other formats."""
    stream = Stream.open(Path(path))
    if not stream.head(8).startswith(_MATLAB):
        return []
    from bms_core.logs.formats.matlab import matlab_parts

    return matlab_parts(str(path), stream.whole())


def _open_table(path: Path, options: ReadOptions) -> Table:
    stream = Stream.open(path)
    magic = stream.head(8)
    is_matlab, is_workbook = magic.startswith(_MATLAB), magic.startswith(_WORKBOOK)
    if options.struct and not is_matlab:
        raise BmsError(f"{path}: --struct is for a .mat, which this is not")
    if options.sheet and not is_workbook:
        raise BmsError(f"{path}: --sheet is for a workbook, which this is not")
    if is_matlab:
        from bms_core.logs.formats.matlab import matlab_table

        return matlab_table(str(path), stream.whole(), options)
    if is_workbook:
        from bms_core.logs.formats.workbook import workbook_table

        return workbook_table(str(path), stream.whole(), options)
    if magic.startswith(_PARQUET):
        return parquet_table(str(path), stream.whole(), options)
    return text_table(stream, options)


def _assemble(table: Table, column_map: ColumnMap, options: ReadOptions) -> Log:
    samples = read_samples(table, column_map, options)
    time_s = read_time(samples, column_map.time, options)
    current_a = required(samples, column_map.current)
    assumed = "" if column_map.current.meaning.unit else ", assumed (--current-unit overrides)"
    samples.notes.append(
        NoteKind.CURRENT.note(
            f"{column_map.current.label} in {column_map.current.unit.name}{assumed}"
        )
    )
    voltage_v = read_voltage(samples, column_map, options)
    cells = voltage_v.shape[1]
    temperature_c = read_temperature(samples, column_map, options, cells)
    true_soc = read_true_soc(samples, column_map, cells)

    vendor = vendor_of(table.headings)
    counters = read_counters(samples, column_map)
    states = (samples.values[column.position] for column in column_map.columns[Role.STATE])
    evidence = Evidence(
        table.source,
        current_a,
        voltage_v,
        states=next((column for column in states if column.any()), None),
        counted=counted_states(counters, time_s, current_a),
        vendor=vendor,
        plain=column_map.plain,
    )
    if options.state_column and evidence.states is None:
        raise BmsError(f"{table.source}: --state-column: no cell there says charge or discharge")
    current_a, sign_notes = settle_sign(evidence, options.sign)
    drawn_ah, counter_notes = drawn_charge(counters, time_s, current_a)

    of_vendor = f", with the columns of {vendor}" if vendor else ""
    notes = [NoteKind.FORMAT.note(table.kind + of_vendor), *table.notes, *samples.notes]
    notes += [*sign_notes, *counter_notes, *gap_notes(time_s)]
    if column_map.plain and options == ReadOptions(temperature_c=options.temperature_c):
        notes = [note for note in notes if note.kind.is_warning or note.kind in _SKIPPED_DATA]
    notes.sort(key=lambda note: note.kind.is_warning)
    return Log(
        time_s, current_a, voltage_v, temperature_c, drawn_ah, true_soc, table.source, tuple(notes)
    )
