/* The ROM loads IRAM and DRAM from the image at flash offset 0. The model follows at 64 KB, and
 * stays in flash. All the engines take more than 32 KB, so the cache is left 16 KB. */
MEMORY {
    iram (rx) : ORIGIN = 0x40100000, LENGTH = 48K
    dram (rw) : ORIGIN = 0x3FFE8000, LENGTH = 80K
    flash (r) : ORIGIN = 0x40210000, LENGTH = 0xFB000 - 0x10000
}
ENTRY(_start)
SECTIONS {
    .irom0.text : { *(.irom.text .irom.text.*) _flash_data_end = .; } > flash
    .text : { *(.literal .text .literal.* .text.*) . = ALIGN(4); } > iram
    .data : { *(.data .data.* .rodata .rodata.*) . = ALIGN(4); } > dram
    .bss (NOLOAD) : ALIGN(4) {
        _bss_start = .;
        *(.bss .bss.* COMMON)
        . = ALIGN(4);
        _bss_end = .;
    } > dram
    .stack (NOLOAD) : ALIGN(16) { _stack_bottom = .; . += 4K; _stack_top = .; } > dram
}
ASSERT(SIZEOF(.text) + SIZEOF(.data) + 64 <= 64K, "the image would run into the model")

Cache_Read_Enable = 0x40004678;
Cache_Read_Disable = 0x400047F0;
SPIRead = 0x40004B1C;
SPIWrite = 0x40004A4C;
SPIEraseSector = 0x40004A00;
SPIUnlock = 0x40004878;
rom_i2c_writeReg = 0x400072D8;
ets_update_cpu_frequency = 0x40002F04;
ets_delay_us = 0x40002ECC;
