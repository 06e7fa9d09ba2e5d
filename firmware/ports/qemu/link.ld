/* The ESP8266's own addresses and sizes. QEMU would forgive an overrun, so the linker must not. */
MEMORY {
    iram (rx) : ORIGIN = 0x40100000, LENGTH = 48K
    dram (rw) : ORIGIN = 0x3FFE8000, LENGTH = 80K
    flash (rx) : ORIGIN = 0x40210000, LENGTH = 960K
}
ENTRY(_start)
SECTIONS {
    /* All the engines outgrow IRAM, so some run from flash, as all do in a sketch. */
    .irom0.text : {
        *(.irom.text .irom.text.*)
        *kg_network_learner*.o(.literal* .text*)
        *kg_drift*.o(.literal* .text*)
    } > flash
    .text : { KEEP(*(.vectors)) *(.literal .text .literal.* .text.*) } > iram
    .data : { *(.data .data.* .rodata .rodata.*) } > dram
    .bss (NOLOAD) : { *(.bss .bss.* COMMON) } > dram
    /* As much as the Arduino core gives a sketch. */
    .stack (NOLOAD) : ALIGN(16) { _stack_bottom = .; . += 4K; _stack_top = .; } > dram
    /* Not loaded. It tells a disassembler code from literals and padding. */
    .xt.prop 0 : { KEEP(*(.xt.prop .xt.prop.*)) }
}
