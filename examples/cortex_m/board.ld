/* Qemu's board, cut down to the sizes that the Makefile gives.
 * The stack comes first, so that an overflow faults and overwrites nothing. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = flash_bytes
    RAM (rw)   : ORIGIN = 0x20000000, LENGTH = ram_bytes
}

SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text* .rodata*) } > FLASH
    .stack (NOLOAD) : { . += stack_bytes; stack_end = .; } > RAM
    .bss (NOLOAD) : { bss_start = .; *(.bss*) bss_end = .; } > RAM
    .data : { *(.data*) } > RAM
    ASSERT(SIZEOF(.data) == 0, "board.c does not copy initial values to RAM")
}
