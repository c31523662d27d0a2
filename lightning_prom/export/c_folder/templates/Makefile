# README.txt says how to build for another machine, a microcontroller or a browser.
CFLAGS ?= -O3
LDFLAGS ?= -s
WASM_CC ?= python3 -m ziglang cc -target wasm32-freestanding
SOURCES = @@sources
HEADERS = $(wildcard *.h engine/*.h engine/*/*.h)
OBJECTS = $(SOURCES:.c=.o)

# If the compiler fused multiplications and additions on its own, it would round unlike PyTorch.
# With fast maths, as in -Ofast, it would not notice a NaN.
EXACT = -std=gnu11 -fno-fast-math -ffp-contract=off

# These let a linker that is given --gc-sections leave out what a program does not use.
SECTIONS = -ffunction-sections -fdata-sections

.PHONY: clean wasm

example: example.o $(OBJECTS)
	$(CC) $(CFLAGS) $(LDFLAGS) $^ -lm -o $@

libmodel.a: $(OBJECTS)
	$(AR) rcs $@ $^

%.o: %.c $(HEADERS)
	$(CC) $(CFLAGS) $(EXACT) $(SECTIONS) -c $< -o $@

# fast.wasm needs relaxed SIMD, which older browsers lack.
wasm: model.wasm fast.wasm

fast.wasm: RELAXED = -mrelaxed-simd

model.wasm fast.wasm: browser.c $(SOURCES) $(HEADERS)
	$(WASM_CC) $(CFLAGS) $(EXACT) -msimd128 $(RELAXED) -mbulk-memory -ffreestanding -nostdlib \
		-s -Wl,--no-entry browser.c $(SOURCES) -o $@

clean:
	rm -f example example.o libmodel.a model.wasm fast.wasm $(OBJECTS)
