"""Building the C with its harness, and talking to the result while it runs."""

import os
import signal
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from bms_codegen.api import Api, Call
from bms_codegen.firmware import Firmware
from bms_codegen.layout import Words
from bms_core.estimator.base import chunk_steps
from bms_core.support.errors import BmsError
from bms_sil.target import Target
from bms_sil.tools import python_script

_PATIENCE_S = 120  # for one request, which takes qemu a few seconds at most
_GREETING = 0x0A0D1A42  # bytes that a stream in text mode would change


class CrashError(Exception):
    """The C stopped, or never answered."""


def run_tool(command: Sequence[str | Path], folder: Path | None = None) -> str:
    env = os.environ | {"PWD": str(folder)} if folder else None  # Frama-C goes by this
    try:
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
            cwd=folder,
            env=env,
        )
    except OSError as error:
        raise BmsError(f"{command[0]}: cannot run it: {error.strerror}") from error
    if done.returncode:
        lines = "\n".join((done.stderr or done.stdout).splitlines()[:20])
        raise BmsError(f"{command[0]} failed with code {done.returncode}:\n{lines}")
    return done.stdout


class Harness:
    def __init__(
        self,
        firmware: Firmware,
        target: Target,
        code: Path,
        folder: Path,
        with_self_test: bool = False,
    ) -> None:
        """Build the C in `code`, leaving what is made in `folder`."""
        config, self._firmware = firmware.config, firmware
        self._target, self._folder = target, folder
        self._runner = target.run_command(config.arith)
        source = firmware.render(
            "harness/harness.c",
            calls=Call,
            max_steps=chunk_steps(config.cells),
            with_self_test=with_self_test,
            io=target.io,
            greeting=_GREETING,
        )
        source = firmware.named({"harness.c": source})["harness.c"]
        (folder / "harness.c").write_text(source, encoding="utf-8")
        # Windows needs these suffixes, and no other system minds them.
        self.image = folder / ("image.dll" if target.io == "cffi" else "image.exe")
        self.object = folder / "estimator.o"
        cc = [*target.compile_command(config.arith), f"-I{code.resolve()}"]
        run_tool([*cc, "-c", code.resolve() / f"{config.prefix}.c", "-o", self.object])
        self_test = [code.resolve() / f"{config.prefix}_self_test.c"] * with_self_test
        parts = [folder / "harness.c", *self_test, self.object]
        run_tool([*cc, *parts, *target.link_words(config.arith), "-o", self.image])

    @contextmanager
    def running(self, runner_flags: Sequence[str] = ()) -> Iterator["Session"]:
        command = [*self._runner, *runner_flags, str(self.image)]
        if self._target.io == "cffi":
            command[-1:-1] = python_script("cffi_worker.py")
        errors = self._folder / "errors.txt"
        with errors.open("wb") as stderr:
            try:
                process = subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=stderr,
                    cwd=self._folder,
                )
            except OSError as error:
                raise BmsError(
                    f"target {self._target.name}: cannot run what it built: {error.strerror}"
                ) from error
            try:
                session = Session(self._firmware, process, errors, self._target.byte_order)
                session.await_greeting(self._target)
                yield session
                with suppress(subprocess.TimeoutExpired):
                    process.communicate(timeout=10)
            finally:
                process.kill()
                with suppress(OSError, ValueError):
                    process.communicate()


class Session(Api):
    """The C in a process of its own, behind a pipe."""

    def __init__(
        self, firmware: Firmware, process: "subprocess.Popen[bytes]", errors: Path, byte_order: str
    ) -> None:
        super().__init__(firmware)
        self._process, self._errors = process, errors
        self._word = np.dtype(">i4" if byte_order == "big" else "<i4")
        self._timed_out = False

    def await_greeting(self, target: Target) -> None:
        """It comes before any of the estimator has run, so its absence is the tools' fault."""
        word = self._exchange(b"", 1)
        if word is None:
            raise BmsError(
                f"target {target.name}: the harness did not start: it {self._last_words()}"
            )
        if word[0] != _GREETING:
            raise BmsError(
                f"target {target.name}: the harness greeted with {word.tobytes()!r}; check"
                " byte_order, and that the runner prints nothing itself and passes bytes unchanged"
            )

    def carry(self, call: Call, count: int, given: Words, answer_words: int) -> Words:
        head = np.array([call, count, len(given)], np.int32)
        request = np.concatenate([head, given], dtype=self._word)
        words = self._exchange(request.tobytes(), 1 + answer_words)
        if words is None:
            raise CrashError(f"the C {self._last_words()}")
        return words[1:].astype(np.int32, copy=False)

    def _exchange(self, request: bytes, count: int) -> Words | None:
        process, words = self._process, np.empty(count, self._word)
        assert process.stdin
        assert process.stdout
        watchdog = threading.Timer(_PATIENCE_S, self._give_up)
        watchdog.start()
        try:
            process.stdin.write(request)
            process.stdin.flush()
            complete = process.stdout.readinto(words.view(np.uint8)) == words.nbytes  # type: ignore[attr-defined]
        except OSError:  # a closed pipe: EPIPE, or on Windows EINVAL
            complete = False
        finally:
            watchdog.cancel()
        return words if complete else None

    def _give_up(self) -> None:
        self._timed_out = True
        self._process.kill()

    def _last_words(self) -> str:
        code = self._process.wait()
        how = f"stopped with {signal.strsignal(-code)}" if code < 0 else f"exited with code {code}"
        if self._timed_out:
            how = f"gave no answer in {_PATIENCE_S} s"
        said = self._errors.read_text(errors="replace").strip().splitlines()
        is_python = said[:1] == ["Traceback (most recent call last):"]
        return how + "".join(f": {line}" for line in (said[-1:] if is_python else said[:1]))
