/* The board of examples/cortex_m, for qemu's RISC-V. Picolibc starts it and talks to the host. */
#include <stdio.h>

#include "board.h"

bool next_frame(void *frame, size_t bytes) {
    static FILE *camera;
    if (!camera) camera = fopen("frames.bin", "rb");
    return fread(frame, bytes, 1, camera) == 1;
}

void print(const char *text) { fputs(text, stdout); }
