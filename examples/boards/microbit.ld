MEMORY
{
    flash (rx) : ORIGIN = 0, LENGTH = 256K
    ram (rw) : ORIGIN = 0x20000000, LENGTH = 16K
}

SECTIONS
{
    .text : { LONG(ORIGIN(ram) + LENGTH(ram)) KEEP(*(.vectors)) *(.text .text.* .rodata .rodata.*) } > flash
    .bss : { *(.bss .bss.* COMMON) } > ram
    .stack (NOLOAD) : { . += 2K; } > ram /* at least; it grows down from the top */
}
