/* Emulated NOR flash in a file, with injected power cuts and read faults. */
#include "kg_nor.h"

#define SECTOR_WORDS (KG_SECTOR_BYTES / 4)

static kg_nor_settings settings;
static uint32_t *window, noise;

static int lies_in(const kg_area *area, uint32_t offset, uint32_t bytes)
{
    return area->start <= offset && offset <= area->end && bytes <= area->end - offset;
}

/* Whether the access is aligned and in a model's area. Any other could hit the firmware. */
static int is_allowed(uint32_t offset, uint32_t bytes, uint32_t alignment)
{
    return !((offset | bytes) & (alignment - 1)) &&
           (lies_in(&settings.mapped, offset, bytes) || lies_in(&settings.unmapped, offset, bytes));
}

/* A mask of the bits of word `index` that an operation changes before the power is cut. */
static uint32_t reached(uint32_t index)
{
    uint32_t bits = (index + (settings.operations << 10)) * 0x9E3779B1u; /* a hash */
    switch (settings.cut_extent) {
    case KG_NOR_NOTHING:
        return 0;
    case KG_NOR_FIRST_WORDS:
        return index < 3 ? 0xFFFFFFFFu : 0;
    case KG_NOR_SOME_BITS:
        return bits ^ bits >> 15;
    default:
        return 0xFFFFFFFFu;
    }
}

/* Programs `page`, or erases if that is NULL. */
static int operate(uint32_t offset, uint32_t bytes, const uint32_t *page)
{
    static uint32_t cells[SECTOR_WORDS];
    if (!is_allowed(offset, bytes, bytes)) {
        return 1;
    }
    int cut = ++settings.operations == settings.cut_at;
    kg_nor_save(0, &settings, sizeof settings);
    kg_nor_load(offset, cells, bytes);
    for (uint32_t i = 0; i < bytes / 4; i++) {
        uint32_t bits = cut ? reached(i) : 0xFFFFFFFFu;
        cells[i] = page ? cells[i] & (page[i] | ~bits) : cells[i] | bits;
    }
    kg_nor_save(offset, cells, bytes);
    if (cut) {
        kg_nor_power_off();
    }
    return 0;
}

static int erase(uint32_t offset)
{
    return operate(offset, KG_SECTOR_BYTES, 0);
}

static int program(uint32_t offset, const uint32_t *page)
{
    return operate(offset, KG_PAGE_BYTES, page);
}

static void load(uint32_t offset, uint32_t *words, uint32_t bytes, const kg_nor_faults *faults)
{
    kg_nor_load(offset, words, bytes);
    for (uint32_t i = 0; faults->unstable_bits && i < bytes / 4; i++) {
        if (lies_in(&faults->unstable, offset + 4 * i, 4)) {
            noise = noise * 0x2C9277B5u + 0xAC564B05u; /* a linear congruential generator */
            words[i] ^= (noise ^ noise >> 16) & faults->unstable_bits;
        }
    }
}

static int read_words(uint32_t offset, uint32_t *words, uint32_t bytes)
{
    kg_nor_faults faults;
    if (!is_allowed(offset, bytes, 4)) {
        return 1;
    }
    kg_nor_load(sizeof settings, &faults, sizeof faults);
    int fails = faults.failed_reads && !faults.good_reads;
    if (faults.failed_reads) {
        --*(fails ? &faults.failed_reads : &faults.good_reads);
        kg_nor_save(sizeof settings, &faults, sizeof faults);
    }
    if (fails) {
        words[0] = noise; /* A failed read may leave anything. */
    } else {
        load(offset, words, bytes, &faults);
    }
    return fails;
}

void kg_nor_refresh(void)
{
    kg_nor_faults faults;
    if (!window) {
        return;
    }
    kg_nor_load(sizeof settings, &faults, sizeof faults);
    uint32_t start = faults.unstable.start & ~3u, end = faults.unstable.end & ~3u;
    if (start < end && end <= KG_NOR_WINDOW_BYTES) {
        load(start, window + start / 4, end - start, &faults);
    }
}

static const uint32_t *map(uint32_t offset, uint32_t bytes)
{
    static const kg_area whole = {0, KG_NOR_WINDOW_BYTES};
    uint32_t *words = lies_in(&whole, offset, bytes) ? window + offset / 4 : 0;
    return words && bytes && !read_words(offset, words, bytes) ? words : 0;
}

const kg_flash *kg_nor_start(uint32_t *memory)
{
    static kg_flash flash = {erase, program, read_words, map, {0, 0}, {0, 0}};
    window = memory;
    noise = 0;
    kg_nor_load(0, &settings, sizeof settings);
    flash.mapped.start = settings.mapped.start;
    flash.mapped.end = settings.mapped.end;
    flash.unmapped.start = settings.unmapped.start;
    flash.unmapped.end = settings.unmapped.end;
    return &flash;
}
