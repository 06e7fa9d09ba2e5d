/* The test gives CODE and RAM, the addresses of the two memories. QEMU's RAM starts zeroed. */
ENTRY(run)
SECTIONS {
    .text CODE : { KEEP(*(.start)) *(.text .text.* .rodata .rodata.* .srodata .srodata.*) }
    . = RAM;
    .data : { *(.data .data.* .sdata .sdata.*) }
    .bss (NOLOAD) : { *(.bss .bss.* .sbss .sbss.* COMMON) . = ALIGN(16) + 4K; stack_top = .; }
}
