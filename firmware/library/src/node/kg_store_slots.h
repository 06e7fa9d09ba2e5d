/* Private to kg_store.c: finds the uploaded ("pushed") models in flash, and room for a new one.
 * A record is a header with a CRC and a generation, the number of the push.
 * A slot is a run of sectors. Its first page holds its record and the blob starts on the next. Its
 * last page, if the blob leaves it free, is programmed when a later push replaces it. Slots are
 * found by looking at every sector, since the mapped area starts wherever the firmware ends. */
#ifndef KG_STORE_SLOTS_H
#define KG_STORE_SLOTS_H

#include "kg_store_flash.h"

#define RECORD_MAGIC 0x544C534Bu /* "KSLT" */
enum { BLOB_LENGTH = 2, BLOB_ID }; /* Words of a blob. */
/* The first release's records end with the CRC. */
enum { AT_MAGIC, AT_GENERATION, AT_BUILTIN_LOW, AT_BUILTIN_HIGH, AT_CRC, AT_SIZE, AT_NOT_SIZE };

static uint32_t whole_sectors(uint32_t bytes)
{
    return (bytes + KG_SECTOR_BYTES - 1) & ~(KG_SECTOR_BYTES - 1);
}

static uint32_t smaller(uint32_t a, uint32_t b)
{
    return a < b ? a : b;
}

/* Half of the built-in model's id, mixed with the signature. */
static uint32_t firmware_word(const kg_store *store, uint32_t half)
{
    const kg_source *source = store->builtin_source;
    uint32_t index = BLOB_ID + half;
    if (index >= source->count) {
        return 0;
    }
    uint32_t word = source->words ? source->words[index] : source->read(source->context, index);
    return word ^ store->owner->signature;
}

/* Puts in store->page the record of a generation. It names the firmware, so that one with another
 * built-in model, or written for other inputs, ignores what was pushed before it. */
static void compose_record(kg_store *store, uint32_t generation, uint32_t size)
{
    uint32_t *record = store->page, crc = 0;
    fill_page(store, ERASED);
    record[AT_MAGIC] = RECORD_MAGIC;
    record[AT_GENERATION] = generation;
    record[AT_BUILTIN_LOW] = firmware_word(store, 0);
    record[AT_BUILTIN_HIGH] = firmware_word(store, 1);
    for (uint32_t i = 0; i < AT_CRC; i++) {
        crc = kg_crc32(crc, record[i], 32);
    }
    record[AT_CRC] = crc;
    record[AT_SIZE] = size;
    record[AT_NOT_SIZE] = ~size;
}

/* Counts pushes from 1. It is 0 if the sector starts with no whole record of this firmware's. */
static uint32_t generation_at(kg_store *store, uint32_t offset)
{
    if (flash_word(store, offset) != RECORD_MAGIC) {
        return 0;
    }
    uint32_t generation = flash_word(store, offset + 4 * AT_GENERATION);
    compose_record(store, generation, 0);
    return holds_page(store, offset, AT_CRC + 1) ? generation : 0;
}

/* The highest generation up to `limit`, or 0. Puts its place in `slot`. */
static uint32_t latest(kg_store *store, uint32_t limit, kg_slot *slot)
{
    uint32_t highest = 0;
    for (const kg_area *area = store->areas; area < store->areas + KG_AREAS; area++) {
        for (uint32_t offset = area->start; offset < area->end; offset += KG_SECTOR_BYTES) {
            uint32_t generation = generation_at(store, offset);
            if (generation > highest && generation <= limit) {
                highest = generation;
                slot->area = area;
                slot->offset = offset;
            }
        }
    }
    return highest;
}

/* Whether some sector has two of a record's three fixed words: its magic and the firmware's id. */
static int has_damaged_record(kg_store *store)
{
    for (const kg_area *area = store->areas; area < store->areas + KG_AREAS; area++) {
        for (uint32_t offset = area->start; offset < area->end; offset += KG_SECTOR_BYTES) {
            uint32_t alike = flash_word(store, offset) == RECORD_MAGIC;
            for (uint32_t i = 0; i < 2; i++) {
                uint32_t id = firmware_word(store, i);
                alike += id && flash_word(store, offset + 4 * (AT_BUILTIN_LOW + i)) == id;
            }
            if (alike >= 2) {
                return 1;
            }
        }
    }
    return 0;
}

/* The size that a slot's record gives, or 0 if it has none that can be right. */
static uint32_t recorded_size(const kg_slot *slot)
{
    uint32_t size = flash_word(slot->store, slot->offset + 4 * AT_SIZE);
    int is_whole = flash_word(slot->store, slot->offset + 4 * AT_NOT_SIZE) == ~size;
    int fits = size % KG_SECTOR_BYTES == 0 && size <= slot->area->end - slot->offset;
    return is_whole && fits ? size : 0;
}

/* Where an open slot says that it was replaced, or 0 if its blob reaches that page. */
static uint32_t last_page(const kg_slot *slot)
{
    int is_free = kg_model_bytes(&slot->model) <= slot->size - 2 * KG_PAGE_BYTES;
    return is_free ? slot->offset + slot->size - KG_PAGE_BYTES : 0;
}

static int is_replaced(const kg_slot *slot)
{
    fill_page(slot->store, ERASED);
    return last_page(slot) && !holds_page(slot->store, last_page(slot), KG_PAGE_WORDS);
}

/* The first release marked no slot as replaced, and kept one right after the firmware, where a
 * longer firmware overwrites it. Whether that one, which may have been the latest, is missing. */
static int first_slot_is_missing(const kg_slot *slot, uint32_t generation)
{
    const kg_area *mapped = slot->store->areas;
    uint32_t found = 0;
    for (uint32_t offset = mapped->start; offset < mapped->end; offset += KG_SECTOR_BYTES) {
        found += generation_at(slot->store, offset) != 0;
    }
    return found != (slot->area == mapped && generation == 1 ? 1u : 2u);
}

/* The free sectors of one half of an area: 0 and 1 are the mapped area's upper and lower, and 2 and
 * 3 the unmapped one's. Only after the firmware's size has changed can the slot in use reach into
 * both halves. */
static kg_area free_half(const kg_store *store, uint32_t number)
{
    const kg_area *area = store->areas + number / 2;
    const kg_slot *active = store->active;
    uint32_t half = (area->end - area->start) / (2 * KG_SECTOR_BYTES) * KG_SECTOR_BYTES;
    kg_area gap;
    gap.end = area->end - number % 2 * half;
    gap.start = gap.end - half;
    if (active && active->offset < gap.end && active->offset + active->size > gap.start) {
        if (number % 2) {
            gap.end = active->offset > gap.start ? active->offset : gap.start;
        } else {
            gap.start = smaller(active->offset + active->size, gap.end);
        }
    }
    return gap;
}

/* Erases the records from `start` up to `end`, but for that of the slot `spared`. */
static int erase_records(kg_store *store, uint32_t start, uint32_t end, const kg_slot *spared)
{
    store->read_failed = 0;
    for (uint32_t offset = start; offset < end; offset += KG_SECTOR_BYTES) {
        int is_spared = spared && offset - spared->offset < spared->size;
        if (!is_spared && flash_word(store, offset) == RECORD_MAGIC &&
            (erase(store, offset) != KG_OK || flash_word(store, offset) != ERASED)) {
            return KG_ERROR_FLASH;
        }
    }
    return store->read_failed ? KG_ERROR_FLASH : KG_OK;
}

#endif
