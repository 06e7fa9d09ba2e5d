/* The fuzzed node's flash: its faults, its decay, and firmware that grows and shrinks. */
#include <stdlib.h>
#include <string.h>

#include "fuzz.h"
#include "kg_nor.h"

#define FLASH_BYTES 0x60000u
#define MAPPED_END 0x19000u
#define RECORD_MAGIC 0x544C534Bu
enum { AT_SIZE = 5 }; /* in a record */

static uint32_t flash[FLASH_BYTES / 4], window[FLASH_BYTES / 4];
static const kg_flash *sound;
static uint32_t good_writes, bad_writes, write_result;
static int is_small; /* It has no unmapped area. */

void kg_nor_load(uint32_t offset, void *data, uint32_t bytes)
{
    memcpy(data, flash + offset / 4, bytes);
}

void kg_nor_save(uint32_t offset, const void *data, uint32_t bytes)
{
    memcpy(flash + offset / 4, data, bytes);
}

void kg_nor_power_off(void)
{
    abort();
}

/* A bad write does nothing, and may or may not say so. */
static int is_bad_write(void)
{
    if (good_writes) {
        good_writes--;
        return 0;
    }
    return bad_writes && bad_writes--;
}

static int erase(uint32_t offset)
{
    return is_bad_write() ? (int)write_result : sound->erase(offset);
}

static int program(uint32_t offset, const uint32_t *page)
{
    return is_bad_write() ? (int)write_result : sound->program(offset, page);
}

void fuzz_wipe_flash(void)
{
    memset(flash, 0, sizeof flash);
    memset(window, 0, MAPPED_END);
    bad_writes = 0;
    is_small = fuzz_one_in(4);
}

const kg_flash *fuzz_install_firmware(void)
{
    static kg_flash faulty;
    kg_nor_settings settings = {{0x1000, MAPPED_END}, {0x20000, FLASH_BYTES}, 0, 0, 0};
    /* Often so long that little is left. */
    settings.mapped.start = MAPPED_END - 0x800 * fuzz_below(fuzz_one_in(2) ? 16 : 48);
    settings.unmapped.end = is_small ? 0 : settings.unmapped.end;
    memset(flash + 0x1000 / 4, 0x5A, settings.mapped.start - 0x1000);
    kg_nor_save(0, &settings, sizeof settings);
    faulty = *(sound = kg_nor_start(window));
    faulty.erase = erase;
    faulty.program = program;
    return &faulty;
}

/* The offset of one of the slots' records, or of some sector if there is none. */
static uint32_t some_record(void)
{
    uint32_t offset = KG_SECTOR_BYTES;
    for (uint32_t at = offset, skip = fuzz_below(3); at < FLASH_BYTES; at += KG_SECTOR_BYTES) {
        if (flash[at / 4] == RECORD_MAGIC) {
            offset = at;
            if (!skip--) {
                break;
            }
        }
    }
    return offset;
}

void fuzz_spoil_flash(void)
{
    kg_nor_faults faults = {0, 0, {0, 0}, 0};
    uint32_t record = some_record(), near = record + 4 * fuzz_below(2u << fuzz_below(10));
    switch (fuzz_below(7)) {
    case 0:
        faults.good_reads = fuzz_below(2u << fuzz_below(9));
        faults.failed_reads = 1 + fuzz_below(fuzz_one_in(2) ? 2 : 1000);
        break;
    case 1:
        faults.unstable.start = near;
        faults.unstable.end = near + 4 + 4 * fuzz_below(fuzz_one_in(2) ? 4 : 1024);
        faults.unstable.end = faults.unstable.end < FLASH_BYTES ? faults.unstable.end : FLASH_BYTES;
        faults.unstable_bits = fuzz_one_in(2) ? 1u << fuzz_below(32) : fuzz_below(0);
        break;
    case 2:
        good_writes = fuzz_below(2u << fuzz_below(6));
        bad_writes = 1 + fuzz_below(3);
        write_result = fuzz_below(2);
        break;
    case 3:
        flash[near / 4] ^= 1u << fuzz_below(32);
        break;
    case 4: /* As the first release wrote it, or with any size. */
        flash[record / 4 + AT_SIZE] = fuzz_one_in(2) ? KG_NO_WORD : fuzz_below(4096) << 8;
        flash[record / 4 + AT_SIZE + 1] = fuzz_one_in(2) ? KG_NO_WORD : ~flash[record / 4 + AT_SIZE];
        break;
    case 5:
        flash[record / 4] = 0;
        break;
    default: /* The reads recover. */
        break;
    }
    kg_nor_save(sizeof(kg_nor_settings), &faults, sizeof faults);
    tally.faults++;
}
