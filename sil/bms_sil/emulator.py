"""Runs a SIL image on unicorn: python emulator.py CPU IMAGE. It stands in for qemu's user mode."""

import os
import sys
from typing import Any

import unicorn
from elftools.elf.elffile import ELFFile
from unicorn import arm_const, ppc_const

_PAGE_BYTES, _STACK_BYTES, _STACK_TOP = 1 << 12, 1 << 20, 0x3FF0_0000
_EXIT, _READ, _WRITE = 1, 3, 4
_MSR_FPU = 1 << 13


class Core:
    """The image's `system_call` takes a file, an address and a count, then the call's number."""

    def __init__(self, cpu: str) -> None:
        self.is_ppc = cpu.startswith("PPC")
        if self.is_ppc:
            self.uc: Any = unicorn.Uc(
                unicorn.UC_ARCH_PPC, unicorn.UC_MODE_PPC32 | unicorn.UC_MODE_BIG_ENDIAN
            )
            self.registers = [getattr(ppc_const, f"UC_PPC_REG_{n}") for n in (3, 4, 5, 6)]
            self.stack, self.system_call = ppc_const.UC_PPC_REG_1, 8
        else:
            self.uc = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
            self.registers = [getattr(arm_const, f"UC_ARM_REG_R{n}") for n in range(4)]
            self.stack, self.system_call = arm_const.UC_ARM_REG_SP, 2
        self.uc.ctl_set_cpu_model(getattr(ppc_const if self.is_ppc else arm_const, f"UC_CPU_{cpu}"))
        if self.is_ppc:
            self.uc.reg_write(ppc_const.UC_PPC_REG_MSR, _MSR_FPU)

    def load(self, image: str) -> int:
        """Returns the entry point."""
        with open(image, "rb") as file:  # noqa: PTH123
            elf: Any = ELFFile(file)
            segments = list(elf.iter_segments("PT_LOAD"))
            low = min(each["p_vaddr"] for each in segments) & -_PAGE_BYTES
            high = max(each["p_vaddr"] + each["p_memsz"] for each in segments)
            self.uc.mem_map(low, (high - low + _PAGE_BYTES) & -_PAGE_BYTES)
            for each in segments:
                self.uc.mem_write(each["p_vaddr"], each.data())
        self.uc.mem_map(_STACK_TOP - _STACK_BYTES, _STACK_BYTES)
        self.uc.reg_write(self.stack, _STACK_TOP - 64)
        return int(elf["e_entry"])

    def serve(self, uc: Any, interrupt: int, _: object) -> None:
        _, address, count, number = map(uc.reg_read, self.registers)
        if interrupt != self.system_call:
            sys.exit(f"the processor raised exception {interrupt}")
        if number == _READ:
            data = os.read(0, count)
            uc.mem_write(address, data)
            uc.reg_write(self.registers[0], len(data))
        elif number == _WRITE:
            uc.reg_write(self.registers[0], os.write(1, uc.mem_read(address, count)))
        elif number == _EXIT:
            uc.emu_stop()


def main() -> None:
    core = Core(sys.argv[1])
    entry = core.load(sys.argv[-1])
    core.uc.hook_add(unicorn.UC_HOOK_INTR, core.serve)
    try:
        core.uc.emu_start(entry, 0)
    except unicorn.UcError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
