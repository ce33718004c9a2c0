"""Serves requests from a host build through cffi, in a process of its own: C can crash."""

import os
import sys
from typing import Any

from cffi import FFI


def main() -> None:
    ffi = FFI()
    ffi.cdef("void sil_serve(int32_t (*)(void *, int32_t), int32_t (*)(void *, int32_t));")
    library: Any = ffi.dlopen(sys.argv[1])

    def receive(pointer: Any, count: int) -> int:
        data = os.read(0, count)
        ffi.memmove(pointer, data, len(data))
        return len(data)

    def send(pointer: Any, count: int) -> int:
        return os.write(1, ffi.buffer(pointer, count))

    library.sil_serve(*(ffi.callback("int32_t(void *, int32_t)", f) for f in (receive, send)))


if __name__ == "__main__":
    main()
