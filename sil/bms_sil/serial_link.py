"""Requests and answers over a serial line that may lose bytes. `bms_board.c` is the other end."""

import time
import zlib

import numpy as np
import serial

from bms_codegen.api import Call
from bms_codegen.layout import Words
from bms_sil.harness import CrashError

_END, _ESCAPE, _ESCAPED_END, _ESCAPED_ESCAPE = b"\xc0", b"\xdb", b"\xdb\xdc", b"\xdb\xdd"
_BITS_PER_BYTE, _FRAME_WORDS = 10, 8  # the second is what a request and its answer add
_POLL_S, _SELF_TEST_S = 0.05, 20.0
PATIENCE_S = 0.5, 0.5, 1.0, 2.0, 4.0, 8.0  # for each try, beyond the time on the wire


class ResetError(Exception):
    """The board has started again since it was greeted."""


class SilenceError(CrashError):
    pass


def _crc(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")


class Link:
    def __init__(self, port: serial.Serial) -> None:
        self._port, self._sequence = port, 0
        self.repeats = self.bytes_heard = 0
        port.timeout = _POLL_S

    def ask(self, call: int, count: int, given: Words, answer_words: int) -> Words:
        self._sequence += 1
        body = np.array([self._sequence, call, count], "<i4").tobytes()
        body += given.astype("<i4").tobytes()
        escaped = (body + _crc(body)).replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_END, _ESCAPED_END)
        # Escapes can double a frame.
        wire_s = (
            8 * (len(given) + answer_words + _FRAME_WORDS) * _BITS_PER_BYTE / self._port.baudrate
        )
        work_s = _SELF_TEST_S * (call == Call.SELF_TEST)
        for patience_s in PATIENCE_S:
            try:
                self._port.write(_END + escaped + _END)
                answer = self._answer(time.monotonic() + wire_s + work_s + patience_s)
            except OSError as error:
                raise CrashError(f"the port was lost: {error}") from error
            if answer is not None:
                if not answer[1]:
                    raise ResetError
                if len(answer) != 2 + answer_words:
                    raise CrashError(f"the board sent {len(answer) - 2} words, not {answer_words}")
                return answer[2:]
            self.repeats += 1
        raise SilenceError(f"the board gave no sound answer in {len(PATIENCE_S)} tries")

    def _answer(self, deadline_s: float) -> Words | None:
        """A late answer to an earlier request is passed over, and so is anything else printed."""
        pending = b""
        while time.monotonic() < deadline_s:
            heard = self._port.read(self._port.in_waiting or 1)
            self.bytes_heard += len(heard)
            *frames, pending = (pending + heard).split(_END)
            for frame in frames:
                data = frame.replace(_ESCAPED_END, _END).replace(_ESCAPED_ESCAPE, _ESCAPE)
                if len(data) >= 12 and len(data) % 4 == 0 and _crc(data[:-4]) == data[-4:]:
                    words = np.frombuffer(data[:-4], "<i4").astype(np.int32)
                    if words[0] == ~self._sequence:
                        return words
        return None
