/* The ROM loads IRAM and DRAM from the image at flash offset 0. The model follows at 64 KB, and
 * stays in flash.
 *
 * A 32 KB cache leaves 32 KB of IRAM, and all the engines take more. So they are in overlays, which
 * take turns at the start of IRAM. Each is a segment of the image that begins with its number.
 * main.c tells an engine's overlay by where its constants lie. Any other code is resident. */
MEMORY {
    iram (rx) : ORIGIN = 0x40100000, LENGTH = 32K
    dram (rw) : ORIGIN = 0x3FFE8000, LENGTH = 80K
    flash (r) : ORIGIN = 0x40210000, LENGTH = 0xFB000 - 0x10000
}
ENTRY(_start)
_overlay = ORIGIN(iram);
NOCROSSREFS_TO(.regressors .text)
NOCROSSREFS_TO(.forecasters .text)
NOCROSSREFS_TO(.tags .text)
SECTIONS {
    /* The forecasters' overlay has no room for the learner, which runs through the cache. */
    .irom0.text : {
        EXCLUDE_FILE(*kg_drift*.o) *(.irom.text .irom.text.*)
        *kg_network_learner_*.o(.literal* .text*)
        . = ALIGN(4);
        LONG(0) /* The builder puts the CRC-32 of this section here. */
        _flash_data_end = .;
    } > flash
    /* Nothing uses this load address. It only keeps the overlays apart for the linker. */
    OVERLAY ORIGIN(iram) : NOCROSSREFS AT(0x40110000) {
        .regressors {
            LONG(1)
            *kg_field*.o(.literal* .text*)
            *kg_layered*.o(.literal* .text*)
            *kg_drift*.o(.literal* .text*)
            *kg_wide*.o(.literal* .text*)
            *kg_switch*.o(.literal* .text*)
            . = ALIGN(4);
        }
        .forecasters {
            LONG(2)
            *kg_pooled*.o(.literal* .text*)
            *kg_network*.o(.literal* .text*)
            *kg_counts*.o(.literal* .text*)
            *kg_spacetime*.o(.literal* .text*)
            . = ALIGN(4);
        }
        .tags {
            LONG(3)
            *kg_track*.o(.literal* .text*)
            *kg_reckon*.o(.literal* .text*)
            . = ALIGN(4);
        }
    } > iram
    _overlay_end = ABSOLUTE(.);
    /* After a gap, or esptool would join it to the longest overlay. */
    .text _overlay_end + 4 : AT(_overlay_end + 4) { *(.literal* .text*) . = ALIGN(4); } > iram
    .data : {
        _forecasters_constants = .;
        *kg_pooled*.o(.rodata*) *kg_network*.o(.rodata*) *kg_counts*.o(.rodata*) *kg_spacetime*.o(.rodata*)
        _tags_constants = .;
        *kg_track*.o(.rodata*) *kg_reckon*.o(.rodata*)
        _other_constants = .;
        *kg_drift*.o(.irom.text.*) /* Its steps must be in reach with the cache off. */
        *(.data .data.* .rodata .rodata.*)
        . = ALIGN(4);
    } > dram
    .bss (NOLOAD) : ALIGN(4) {
        _bss_start = .;
        *(.bss .bss.* COMMON)
        . = ALIGN(4);
        _bss_end = .;
    } > dram
    .stack (NOLOAD) : ALIGN(16) { _stack_bottom = .; . += 4K; _stack_top = .; } > dram
}
ASSERT(SIZEOF(.regressors) + SIZEOF(.forecasters) + SIZEOF(.tags) + SIZEOF(.text) + SIZEOF(.data)
    + 128 <= 64K, "the image would run into the model")

Cache_Read_Enable = 0x40004678;
Cache_Read_Disable = 0x400047F0;
SPIRead = 0x40004B1C;
SPIWrite = 0x40004A4C;
SPIEraseSector = 0x40004A00;
SPIUnlock = 0x40004878;
rom_i2c_writeReg = 0x400072D8;
ets_update_cpu_frequency = 0x40002F04;
ets_delay_us = 0x40002ECC;
