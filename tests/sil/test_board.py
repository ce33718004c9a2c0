"""Bare metal under qemu-system, behind a pty and a wire that the tests can spoil."""

import json
import os
import select
import socket
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest

from bms_codegen import generate
from bms_core import load_config, write_log
from bms_sil import run, serial_link
from c_tools import EVERYTHING_FOR_LIFE, PPC_FIXED, STRICT
from c_tools import run as run_tool
from cells import config_for, drive
from conftest import ROOT

BOARDS, EXAMPLE = ROOT / "examples/boards", ROOT / "firmware_c/example"
BUILDS = {
    "microbit": [
        *("arm-none-eabi-gcc", "-mthumb", "-mcpu=cortex-m0", "-ffreestanding"),
        *("-T", BOARDS / "microbit.ld"),
    ],
    "ppce500": [
        *(*PPC_FIXED, "-no-pie", "-Wl,--build-id=none"),
        *("-T", EXAMPLE / "link.ld", EXAMPLE / "start.S"),
    ],
}
QEMUS = {
    "microbit": ["qemu-system-arm", "-kernel"],
    "ppce500": ["qemu-system-ppc", "-nic", "none", "-bios"],
}
END, STEPS = 0xC0, 40


def build(board, folder, need, prefix="bms"):
    need(BUILDS[board][0], QEMUS[board][0])
    (folder / "main.c").write_text(
        (BOARDS / f"{board}.c").read_text().replace("bms_", f"{prefix}_")
    )
    flags = *STRICT, "-O1", "-nostdlib", "-static", f"-I{folder}"
    run_tool(*BUILDS[board], *flags, *folder.glob("*.c"), "-o", folder / board)
    return folder / board


class Wire:
    """Carries bytes between a pty and qemu. Frames count from 1, and the first is the greeting."""

    def __init__(self, drop_sent=(), drop_answered=(), reset_at=()):
        self.drops, self.reset_at = {"sent": drop_sent, "answered": drop_answered}, reset_at
        self.ends, self.place = dict.fromkeys(self.drops, 0), dict.fromkeys(self.drops, 0)
        self.bytes = 0

    def spoilt(self, way, data, monitor):
        kept = bytearray()
        for byte in data:
            self.ends[way] += byte == END
            self.place[way] = 0 if byte == END else self.place[way] + 1
            frame = (self.ends[way] + 1) // 2 * (self.place[way] == 9)
            if way == "sent" and frame in self.reset_at:
                monitor.sendall(b"system_reset\n")
            if frame not in self.drops[way]:
                kept.append(byte)
        self.bytes += len(data)
        return kept

    @contextmanager
    def to(self, image):
        pty, port = os.openpty()
        (line, far_line), (monitor, far_monitor) = socket.socketpair(), socket.socketpair()
        fds = {"line": far_line.fileno(), "monitor": far_monitor.fileno()}
        command = [*QEMUS[image.name], image, "-M", image.name, "-display", "none"]
        for name, fd in fds.items():
            command += ["-chardev", f"socket,id={name},fd={fd}"]
        command += ["-serial", "chardev:line", "-mon", "monitor"]
        qemu, done = subprocess.Popen(command, pass_fds=list(fds.values())), threading.Event()

        def carry():
            while not done.is_set():
                ready, _, _ = select.select([pty, line], [], [], 0.05)
                if pty in ready:
                    line.sendall(self.spoilt("sent", os.read(pty, 4096), monitor))
                if line in ready:
                    os.write(pty, self.spoilt("answered", line.recv(4096), monitor))

        (thread := threading.Thread(target=carry, daemon=True)).start()
        try:
            yield os.ttyname(port)
        finally:
            done.set()
            thread.join(5)
            qemu.kill()
            qemu.wait()
            for each in (line, far_line, monitor, far_monitor):
                each.close()
            os.close(pty)
            os.close(port)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The default firmware, and a short log."""
    generate(config := load_config(), folder := tmp_path_factory.mktemp("board"), board=True)
    write_log(drive(config).at_rows(slice(STEPS)), folder / "log.csv")
    return folder


@pytest.fixture(scope="module", params=BUILDS)
def image(request, folder, need):
    return build(request.param, folder, need)


def sil(bms, wire, image, *arguments):
    with wire.to(image) as port:
        return bms("sil", *arguments, "--code", image.parent, "--port", port)


def test_the_default_passes_through_dropped_bytes_and_a_reset(image, bms):
    # A step whose answer is lost has been taken. Taken again, it would differ from the twin's.
    wire = Wire(drop_sent=[6], drop_answered=[12], reset_at=[25])
    done = sil(bms, wire, image, image.with_name("log.csv"), "--json")
    result = json.loads(done.out)
    assert (result["failure"], result["steps"], done.code) == (None, STEPS, 0)
    board = result["board"]
    assert (board["resets"], "resets of the board: 1" in done.err) == (1, True)
    assert board["repeated_requests"] >= 2
    if image.name == "microbit":
        assert 0 < board["mean_cycles"] < board["worst_cycles"]
    else:
        assert board["mean_cycles"] is None
    # Less than a third of what the state alone would take, with the record that goes both ways.
    assert wire.bytes < STEPS * 4 * result["words_per_step"] / 3


def test_the_rest_of_the_api_and_the_self_test_run_on_the_board(bms, tmp_path, need, monkeypatch):
    scenes = run.scenes

    def one_short_scene(model):
        scene = next(scenes(model))
        return [scene._replace(inputs=scene.inputs.rows(0, STEPS))]

    monkeypatch.setattr(run, "scenes", one_short_scene)
    config = config_for(prefix="gauge", **EVERYTHING_FOR_LIFE)
    generate(config, tmp_path / "fw", board=True)
    done = sil(bms, Wire(), build("microbit", tmp_path / "fw", need, "gauge"))
    assert (done.code, done.out[:4], "a step on average" in done.out) == (0, "PASS", True), done


FAULTS = {
    "state->cell[0].check.unrest_us += state->sequence == 17;": (
        "step 16, cell 1, state check.unrest_us: C has 1, the twin has 0"
    ),
    "if (state->sequence == 17) { __builtin_trap(); }": "the board reset 3 times at step 16",
    'while (state->sequence == 17) { __asm__ volatile(""); }': "in 2 tries, at step 16",
}


@pytest.mark.parametrize("fault", FAULTS, ids=["wrong bit", "trap", "hang"])
def test_a_fault_on_the_chip_is_named_with_its_step(fault, bms, tmp_path, need, monkeypatch):
    config = config_for(filter="life-ekf", firmware={"self_test": False})
    generate(config, tmp_path, board=True)
    write_log(drive(config).at_rows(slice(STEPS)), "log.csv")
    text, last = Path("bms.c").read_text(), "(state->sequence + 1) : 0;"
    assert text.count(last) == 1
    Path("bms.c").write_text(text.replace(last, last + fault))
    if "while" in fault:
        monkeypatch.setattr(serial_link, "PATIENCE_S", (3.0, 0.1))
    done = sil(bms, Wire(), build("microbit", tmp_path, need), "log.csv")
    assert (done.code, FAULTS[fault] in done.out) == (1, True), done


def test_a_board_with_another_config_is_refused(folder, need, bms):
    image = folder / "microbit"
    with Wire().to(image if image.exists() else build("microbit", folder, need)) as port:
        done = bms("sil", folder / "log.csv", "--filter", "ekf", "--port", port)
    assert (done.code, "the board holds the C of another config" in done.err) == (2, True)


def test_a_port_with_no_board_is_a_clear_error(folder, bms, monkeypatch):
    monkeypatch.setattr(serial_link, "PATIENCE_S", (0.01,))
    pty, port = os.openpty()
    causes = {os.ttyname(port): "the board is silent", "absent": "No such file or directory"}
    for name, said in causes.items():
        done = bms("sil", folder / "log.csv", "--code", folder, "--port", name)
        assert (done.code, f"error: {name}: " in done.err, said in done.err) == (2, True, True)
    assert "drop --target" in bms("sil", "--port", "absent", "--target", "ppc").err
    os.close(pty)
    os.close(port)


def test_the_harness_is_written_only_when_asked_for(bms):
    flags = "generate", "--cells", 1, "--filter", "cc", "-o", "fw"
    assert bms(*flags, "--board").code == bms(*flags, "--board", "--check").code == 0
    assert {path.name for path in Path("fw").glob("*board*")} == {"bms_board.c", "bms_board.h"}
    assert bms(*flags).code == 0
    assert not list(Path("fw").glob("*board*"))
