# Checks of the engine's C code that need more than pytest.

CSRC := lightning_prom/runtime/csrc
CHECK := tests/runtime/check_kernels.c
ENGINE_CFLAGS := -std=gnu11 -ffp-contract=off -Wall -Wextra -Werror -I$(CSRC)
ARM_CC ?= aarch64-linux-gnu-gcc
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
SANITIZED := build/sanitize

# For a network of your own, add MODEL=flowers.safetensors PHOTOS=flowers/val.
BOARDS = $(BIN)/python -m tests.devices.check_boards $(MODEL) $(PHOTOS)

.PHONY: check-windows test-arrays test-browser test-budget test-builds test-cortex-m test-neon \
	test-riscv test-sanitize

# On Debian: apt-get install chromium
test-browser: $(INSTALLED)
	$(BIN)/pip install --quiet playwright ziglang
	$(BIN)/python -m tests.devices.check_browser

# On Debian: apt-get install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm
test-cortex-m: $(INSTALLED)
	$(BOARDS) --cores m4 m0plus --every-level

# On Debian: apt-get install gcc-riscv64-unknown-elf picolibc-riscv64-unknown-elf qemu-system-misc
test-riscv: $(INSTALLED)
	$(BOARDS) --cores riscv

# Needs the packages of test-cortex-m.
test-arrays: $(INSTALLED)
	$(BIN)/python -m tests.devices.check_arrays

# Needs the compiler of test-cortex-m.
test-budget: $(INSTALLED)
	$(BIN)/pip install --quiet capstone pyelftools unicorn
	$(BIN)/python -m tests.devices.check_budget

# On Debian, beside the packages of test-cortex-m:
# apt-get install arduino-builder cmake g++ libstdc++-arm-none-eabi-newlib
test-builds: $(INSTALLED)
	$(BIN)/python -m tests.devices.check_builds

# On Debian: apt-get install gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
# The Cortex-A72 has no dot product, and must fall back to plain NEON.
test-neon: $(INSTALLED)
	mkdir -p build
	$(ARM_CC) $(ENGINE_CFLAGS) -O3 -static $(CSRC)/*.c $(CHECK) -lm -o build/check_neon
	qemu-aarch64 -cpu cortex-a76 build/check_neon neon-dot
	qemu-aarch64 -cpu cortex-a72 build/check_neon neon
	CC=$(ARM_CC) PROM_EMULATOR="qemu-aarch64 -cpu cortex-a72 -L /usr/aarch64-linux-gnu" \
		$(BIN)/pytest -q tests/export/test_c_folder.py

# Compiles the library as setup.py does on Windows. Nothing is run.
check-windows: $(INSTALLED)
	$(BIN)/pip install --quiet ziglang
	mkdir -p build
	$(BIN)/python -m ziglang cc -target x86_64-windows-gnu $(ENGINE_CFLAGS) -O3 -shared \
		$(CSRC)/*.c -o build/native.dll

# The C check, and then the Python tests in a copy of the package that has the sanitized library.
test-sanitize: $(INSTALLED)
	rm -rf $(SANITIZED) && mkdir -p $(SANITIZED)
	cp -r lightning_prom zoo tests benchmarks pyproject.toml $(SANITIZED)
	$(CC) $(ENGINE_CFLAGS) $(SANITIZERS) -O1 -g1 -fPIC -shared $(CSRC)/*.c -lm \
		-o $(SANITIZED)/lightning_prom/runtime/_native.abi3.so
	$(CC) $(ENGINE_CFLAGS) $(SANITIZERS) -O1 -g1 $(CHECK) \
		$(SANITIZED)/lightning_prom/runtime/_native.abi3.so -lm -o $(SANITIZED)/check
	$(SANITIZED)/check
	cd $(SANITIZED) && PROM_FUZZ_ROUNDS=3000 \
		ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		$(abspath $(BIN))/python -m pytest -q --capture=sys tests/export/engine \
		tests/export/test_calibration.py tests/export/test_ops.py tests/runtime/test_frames.py \
		tests/runtime/test_model.py tests/runtime/test_untrusted.py
