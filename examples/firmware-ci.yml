# A GitHub Actions workflow to copy to .github/workflows/. Other CI servers take the same commands.
# It expects bms as a submodule in tools/bms, your config in estimator.toml, the generated folder
# in firmware/, and a log of your cell in logs/drive.csv.
name: estimator
on: [push, pull_request]

jobs:
  check:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v5
        with:
          submodules: true
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - name: Install
        run: |
          sudo apt-get update
          sudo apt-get install -y gcc-powerpc-linux-gnu libc6-dev-powerpc-cross qemu-user
          pip install ./tools/bms
      - name: The committed C is what the config generates
        run: bms generate --config estimator.toml -o firmware --check
      - name: It cross-compiles without a warning
        run: >
          powerpc-linux-gnu-gcc -std=c99 -O2 -mcpu=8540 -msoft-float -ffreestanding
          -Wall -Wextra -Werror -c firmware/bms.c -o bms.o
      - name: It does what the Python does
        run: bms sil logs/drive.csv --code firmware --target ppc --junit sil.xml --report sil.html
      - uses: actions/upload-artifact@v6
        if: always()
        with:
          name: sil
          path: sil.*
