/* The loader copies the whole image into RAM, so .data needs no copying at reset. */
ENTRY(_start)

SECTIONS
{
    . = 0x00100000;
    .text : { *(.text.start) *(.text .text.*) }
    .rodata : { *(.rodata .rodata.* .sdata2) }

    . = ALIGN(0x10000);
    .data : { *(.data .data.* .sdata .sdata.*) }
    .bss : ALIGN(4) {
        __bss_start = .;
        *(.sbss .sbss.* .bss .bss.* COMMON)
        . = ALIGN(4);
        __bss_end = .;
    }
    /* Reset leaves this alone. It stands in for flash or EEPROM. */
    .noinit (NOLOAD) : { *(.noinit) }
    .stack (NOLOAD) : ALIGN(16) {
        . += 0x1000;
        __stack_top = .;
    }
    /DISCARD/ : { *(.eh_frame .comment .note.*) }
}
