CROSS ?= powerpc-linux-gnu-
IMAGE ?= ../../build/example.elf
CFLAGS = -std=c99 -O2 -Wall -Wextra -Werror -mcpu=8540 -msoft-float -ffreestanding -fno-pie -I..
LDFLAGS = -nostdlib -static -no-pie -T link.ld -Wl,--build-id=none
SOURCES = start.S main.c storage.c board.c ../bms.c ../bms_self_test.c

.PHONY: run

# -icount lets emulated time run ahead of the clock on the wall.
run: $(IMAGE)
	qemu-system-ppc -M ppce500 -nographic -nic none -no-reboot -icount shift=10 -bios $(IMAGE)

$(IMAGE): $(SOURCES) board.h storage.h ../bms.h link.ld
	mkdir -p $(@D)
	$(CROSS)gcc $(CFLAGS) $(LDFLAGS) $(SOURCES) -o $@
