# Runs a C folder on a Cortex-M7 without an operating system, under qemu.
# On Debian: apt-get install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm
#
#     make run FOLDER=flowers-c    # frames.rgb holds frames of 160 × 120 RGB pixels, back to back
HERE := $(dir $(lastword $(MAKEFILE_LIST)))
TOOLS = arm-none-eabi-
OPTIMIZE = -O2
FLAGS = $(OPTIMIZE) -Wall -Wextra -ffreestanding -mcpu=cortex-m7 -mfloat-abi=hard

.PHONY: firmware.elf run

firmware.elf:
	$(MAKE) -C $(FOLDER) libmodel.a CC=$(TOOLS)gcc AR=$(TOOLS)ar CFLAGS="$(FLAGS)"
	$(TOOLS)gcc $(FLAGS) -I$(FOLDER) -nostartfiles -T $(HERE)board.ld -Wl,--print-memory-usage \
		$(HERE)main.c $(HERE)board.c $(FOLDER)/libmodel.a -o $@

run: firmware.elf
	qemu-system-arm -machine mps2-an500 -nographic -semihosting -kernel $<
