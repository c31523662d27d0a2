/* Qemu's board, cut down to the memory of a common microcontroller. What does not fit does not link.
 * The stack comes first, so that an overflow faults and overwrites nothing. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x00000000, LENGTH = 1000000
    RAM (rw)   : ORIGIN = 0x20000000, LENGTH = 320000
}

SECTIONS {
    .text : { KEEP(*(.vectors)) *(.text* .rodata*) } > FLASH
    .stack (NOLOAD) : { . += 8192; stack_end = .; } > RAM
    .bss (NOLOAD) : { bss_start = .; *(.bss*) bss_end = .; } > RAM
    .data : { *(.data*) } > RAM
    ASSERT(SIZEOF(.data) == 0, "board.c does not copy initial values to RAM")
}
