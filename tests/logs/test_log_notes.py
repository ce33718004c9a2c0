"""A note has a kind, and is still a string to the programs that use it."""

import copy
import json
import pickle
from dataclasses import asdict

import numpy as np
import pytest
from log_reading import read

from bms_core import Log, load_simulation, resample, simulate
from bms_core.logs.notes import NoteKind

DAMAGED = "time_s,current_a,voltage_v\n0,1,3.7\n1,1,\n2,1,3.7\n500,1,3.7\n501,1,3.7\n"
KINDS = [NoteKind.EMPTY_VALUES, NoteKind.GAP]
TEXTS = (
    "warning: 'voltage_v' is empty in 1 row, first at line 3; the value before holds",
    "warning: a gap in time of 498 s after 2 s; the last sample holds across a gap",
)


def kinds(notes):
    return [note.kind for note in notes]


def test_notes_have_kinds_and_serve_as_strings():
    notes = read(DAMAGED).notes
    assert kinds(notes) == KINDS == ["empty_values", "gap"]
    assert notes == TEXTS
    assert set(notes) == set(TEXTS)
    assert repr(notes) == repr(TEXTS)
    assert "\n".join(notes) == "\n".join(TEXTS)
    assert json.dumps(notes) == json.dumps(TEXTS)
    assert all(note.startswith("warning:") for note in notes)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_a_pickled_log_keeps_text_and_kind(protocol):
    notes = pickle.loads(pickle.dumps(read(DAMAGED), protocol)).notes
    assert notes == TEXTS
    assert notes[1].kind is NoteKind.GAP


def test_a_copied_log_keeps_text_and_kind():
    log = read(DAMAGED)
    for notes in (copy.copy(log).notes, copy.deepcopy(log).notes, asdict(log)["notes"]):
        assert (notes, kinds(notes)) == (TEXTS, KINDS)


def test_a_callers_own_strings_pass_through_resampling():
    log = Log(np.array([0.0, 1, 2, 500, 501]), np.ones(5), np.ones((5, 1)), notes=("text",))
    notes = resample(log, 2.0).notes
    assert notes == ("text", TEXTS[1])
    assert kinds(notes) == [NoteKind.OTHER, NoteKind.GAP]


def test_an_export_is_described_first_and_warned_of_last():
    log = read(DAMAGED.replace("time_s,current_a", "Time,Current"), sign="discharge-positive")
    assert kinds(log.notes) == ["format", "time", "current", "voltage", "sign", *KINDS]
    assert log.notes[4] == "sign: discharge-positive, as given"


def test_a_simulation_passes_on_the_warnings_of_its_load(tmp_path):
    path = tmp_path / "load.csv"
    path.write_text(DAMAGED)
    notes = simulate(load_simulation(cells=1, load=[{"kind": "log", "file": str(path)}])).notes
    assert (notes, kinds(notes)) == (tuple(f"load.csv: {text}" for text in TEXTS), KINDS)
