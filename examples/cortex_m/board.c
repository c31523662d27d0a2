/* Starts qemu's board. The host's file and terminal stand in for a camera and a serial port. */
#include "board.h"

#include <stdint.h>

enum { OPEN = 1, WRITE_TEXT = 4, READ = 6, EXIT = 24, SUCCESS = 0x20026 }; /* Arm's semihosting */

extern char stack_end[], bss_start[], bss_end[];
int main(void);

static int camera;

static int ask_host(int request, const void *arguments) {
    register int result __asm__("r0") = request;
    register const void *block __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xab" : "+r"(result) : "r"(block) : "memory");
    return result;
}

bool next_frame(void *frame, size_t bytes) {
    return ask_host(READ, (uintptr_t[]){camera, (uintptr_t)frame, bytes}) == 0;
}

void print(const char *text) { ask_host(WRITE_TEXT, text); }

static void fail(void) { ask_host(EXIT, 0); }

static void start(void) {
#ifdef __ARM_FP
    *(volatile uint32_t *)0xe000ed88 |= 0xf << 20; /* switches the FPU on */
    __asm__ volatile("dsb; isb");
#endif
    for (char *byte = bss_start; byte < bss_end; byte++) *byte = 0;
    static const char name[] = "frames.bin";
    camera = ask_host(OPEN, (uintptr_t[]){(uintptr_t)name, 1, sizeof name - 1});
    if (camera < 0) print("There is no frames.bin.\n");
    if (camera < 0 || main()) fail();
    ask_host(EXIT, (void *)SUCCESS);
}

__attribute__((section(".vectors"))) void *const vectors[] = {stack_end, start, fail, fail};
