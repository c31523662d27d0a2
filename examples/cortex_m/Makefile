# Runs a C folder on a Cortex-M without an operating system, under qemu.
# On Debian: apt-get install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm
#
#     python train.py flowers flowers.safetensors
#     prom export flowers.safetensors flowers-c --format c
#     python frames.py flowers.safetensors flowers/val/roses
#     make run FOLDER=flowers-c
#
# What does not fit these sizes does not link. For a larger network, add FLASH=1M RAM=256K or so.
# The folder's README.txt says what it needs.
FLASH = 283K
RAM = 83K
STACK = 4K

# m0plus, m4 or m7. Qemu has no M0+, but its M0 has the same instructions.
CORE = m4
CPU_m0plus = -mcpu=cortex-m0plus
CPU_m4 = -mcpu=cortex-m4 -mfloat-abi=hard
CPU_m7 = -mcpu=cortex-m7 -mfloat-abi=hard
MACHINE_m0plus = microbit -global nrf51-soc.flash-size=4194304 -global nrf51-soc.sram-size=4194304
MACHINE_m4 = mps2-an386
MACHINE_m7 = mps2-an500

HERE := $(dir $(lastword $(MAKEFILE_LIST)))
OPTIMIZE = -O2
FLAGS = $(OPTIMIZE) $(CPU_$(CORE)) -Wall -Wextra -ffreestanding -ffp-contract=off \
	-ffunction-sections -fdata-sections
LINKING = -Wl,--defsym=flash_bytes=$(FLASH),--defsym=ram_bytes=$(RAM),--defsym=stack_bytes=$(STACK) \
	-nostartfiles -T $(HERE)board.ld -Wl,--gc-sections,--print-memory-usage

.PHONY: firmware.elf run

firmware.elf:
	arm-none-eabi-gcc $(FLAGS) $(LINKING) -I$(FOLDER) $(HERE)main.c $(HERE)board.c \
		$(FOLDER)/src/*.c -o $@

run: firmware.elf
	qemu-system-arm -machine $(MACHINE_$(CORE)) -nographic -semihosting -kernel $<
