/* Reset code for an e500, as qemu's ppce500 board leaves it: RAM is mapped from address 0. */
    .section .text.start, "ax"
    .globl _start
_start:
    /* Map the peripherals, 1 MB at physical 0xF_E000_0000, to 0xE000_0000 through TLB1. */
    lis     3, 0x1001           /* MAS0: TLB1, entry 1 */
    mtspr   624, 3
    lis     3, 0x8000           /* MAS1: valid, 1 MB */
    ori     3, 3, 0x0500
    mtspr   625, 3
    lis     3, 0xE000
    ori     4, 3, 0x000A        /* MAS2: not cached, guarded */
    mtspr   626, 4
    ori     4, 3, 0x0005        /* MAS3: the supervisor may read and write */
    mtspr   627, 4
    li      3, 0xF              /* MAS7: the physical address's top bits */
    mtspr   944, 3
    tlbwe
    isync

    lis     3, __bss_start@ha
    addi    3, 3, __bss_start@l
    lis     4, __bss_end@ha
    addi    4, 4, __bss_end@l
    li      0, 0
1:  cmplw   3, 4
    bge     2f
    stw     0, 0(3)
    addi    3, 3, 4
    b       1b

2:  lis     1, __stack_top@ha
    addi    1, 1, __stack_top@l
    stwu    0, -16(1)
    bl      main
3:  b       3b

    .section .note.GNU-stack, "", @progbits
