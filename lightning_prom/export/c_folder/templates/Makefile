# For another machine: make CC=aarch64-linux-gnu-gcc
CFLAGS ?= -O3
LDFLAGS ?= -s
OBJECTS = $(patsubst %.c,%.o,model.c weights.c $(wildcard engine/*.c))

example: example.o $(OBJECTS)
	$(CC) $(CFLAGS) $(LDFLAGS) $^ -lm -o $@

libmodel.a: $(OBJECTS)
	$(AR) rcs $@ $^

# If the compiler fused multiplications and additions on its own, it would round unlike PyTorch.
# With fast maths, as in -Ofast, it would not notice a NaN.
%.o: %.c $(wildcard *.h engine/*.h)
	$(CC) -std=gnu11 $(CFLAGS) -fno-fast-math -ffp-contract=off -c $< -o $@

clean:
	rm -f example example.o libmodel.a $(OBJECTS)
