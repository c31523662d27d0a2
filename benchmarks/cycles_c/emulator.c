/* Runs a Cortex-M program in Unicorn, and counts how often each block of instructions runs.
 * Counting in Python would take many times as long as the emulation itself. */
#include <string.h>
#include <unicorn/unicorn.h>

enum { REGION = 64 << 20, RAM = 0x20000000, RETURN = 0x100, STACK = 65536, PAINT = 0xa5 };

/* One for each even address of the code. A jump is a visit from anywhere but the block before. */
typedef struct {
    uint64_t visits, jumps, size;
} Block;

typedef struct {
    Block *blocks;
    uint32_t timed, back, end; /* `back` is where the timed function returns to, while it runs */
} Trace;

static void enter(uc_engine *machine, uint64_t address, uint32_t size, Trace *trace) {
    if (address == trace->timed) uc_reg_read(machine, UC_ARM_REG_LR, &trace->back);
    if ((address | 1) == trace->back) trace->back = 0;
    if (trace->back) {
        Block *block = &trace->blocks[address / 2];
        block->visits++;
        block->jumps += address != trace->end;
        block->size = size;
    }
    trace->end = address + size;
}

/* Returns the bytes of stack that main used, or -1 if it crashed or gave a negative result. */
int emulate(const uint8_t *flash, size_t bytes, uint32_t main, uint32_t timed, Block *blocks) {
    static uint8_t stack[STACK];
    uint32_t stack_end = RAM + REGION, back = RETURN | 1;
    Trace trace = {blocks, timed};
    uc_engine *machine;
    uc_hook hook;
    uc_open(UC_ARCH_ARM, UC_MODE_THUMB | UC_MODE_MCLASS, &machine);
    uc_ctl_set_cpu_model(machine, UC_CPU_ARM_CORTEX_M4);
    uc_mem_map(machine, 0, REGION, UC_PROT_READ | UC_PROT_EXEC);
    uc_mem_map(machine, RAM, REGION, UC_PROT_READ | UC_PROT_WRITE);
    uc_mem_write(machine, 0, flash, bytes);
    uc_mem_write(machine, stack_end - STACK, memset(stack, PAINT, STACK), STACK);
    uc_reg_write(machine, UC_ARM_REG_SP, &stack_end);
    uc_reg_write(machine, UC_ARM_REG_LR, &back);
    uc_hook_add(machine, &hook, UC_HOOK_BLOCK, enter, &trace, 1, 0);

    const uc_err error = uc_emu_start(machine, main | 1, RETURN, 0, 0);
    int32_t result, untouched = 0;
    uc_reg_read(machine, UC_ARM_REG_R0, &result);
    uc_mem_read(machine, stack_end - STACK, stack, STACK);
    uc_close(machine);
    while (untouched < STACK && stack[untouched] == PAINT) untouched++;
    return error || result < 0 ? -1 : STACK - untouched;
}
