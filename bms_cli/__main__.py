"""The program's entry. It imports nothing first, so Ctrl-C is quiet from the start."""

import sys


def run() -> None:
    try:
        from bms_cli.main import main

        main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    run()
