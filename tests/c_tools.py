"""Compiling generated C in tests."""

import subprocess

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror"]
STRICT += ["-Wdouble-promotion", "-Wcast-qual", "-Wundef", "-Wmissing-prototypes"]
SANITIZE = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
PPC = ["powerpc-linux-gnu-gcc", "-ffreestanding", "-fno-pie"]
PPC_FIXED = [*PPC, "-mcpu=8540", "-msoft-float"]

EVERYTHING = {
    "bias": {"current": True, "voltage": True},
    "adapt": {"parameters": ["capacity", "r0", "r1", "tau2"], "ocv_anchor": True},
    "pack": {"summary": True, "bleed_ohm": 30.0},
    "power": {"limits": True, "horizons_s": [2.0, 20.0]},
    "firmware": {"calibration": True, "can_id": 0x300},
}

# The same for the default filter, which has its biases built in.
EVERYTHING_FOR_LIFE = {key: EVERYTHING[key] for key in ("pack", "power", "firmware")} | {
    "filter": "life-ekf",
    "charger": {"signals_complete": True},
}


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def run_c(folder, main, *flags, cc="gcc", includes=("bms.h",)):
    """Build a main function's body against the C files in a folder, and return what it prints."""
    head = "".join(f'#include "{name}"\n' for name in (*includes, "stdio.h", "string.h"))
    source = folder / ("main.cpp" if cc == "g++" else "main.txt")
    source.write_text(f"{head}int main(void)\n{{\n{main}\nreturn 0;\n}}\n")
    files = ["-x", "c", *sorted(folder.glob("*.c")), "-x", "c++" if cc == "g++" else "c", source]
    run(cc, "-O1", "-ffp-contract=off", *flags, f"-I{folder}", *files, "-o", folder / "main")
    return run(folder / "main")
