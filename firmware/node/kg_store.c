#include "kg_store.h"

#define RECORD_MAGIC 0x544C534Bu /* "KSLT" */
#define ERASED 0xFFFFFFFFu
#define BLOB_ID 3u /* The word of a blob where its id starts. */
#define LINE_BYTES (4 * KG_LINE_WORDS)

/* A slot's first page holds its record, and the blob starts on the next. */
enum { AT_MAGIC, AT_GENERATION, AT_BUILTIN_LOW, AT_BUILTIN_HIGH, AT_CRC };

static void forget_lines(kg_store *store)
{
    for (uint32_t i = 0; i < KG_LINES; i++) {
        store->line_offsets[i] = ERASED;
    }
}

static uint32_t flash_word(kg_store *store, uint32_t offset)
{
    uint32_t line = offset / LINE_BYTES % KG_LINES, start = offset - offset % LINE_BYTES;
    if (store->line_offsets[line] != start) {
        store->line_offsets[line] = start;
        if (store->flash->read(start, store->lines[line], LINE_BYTES)) {
            store->line_offsets[line] = ERASED;
            store->read_failed = 1;
            return ERASED;
        }
    }
    return store->lines[line][offset % LINE_BYTES / 4];
}

/* After one failure every word fails, which is how the runtime learns of it. */
static uint32_t blob_word(void *context, uint32_t index)
{
    kg_slot *slot = context;
    uint32_t offset = slot->offset + KG_PAGE_BYTES + 4 * index;
    return slot->store->read_failed ? KG_NO_WORD : flash_word(slot->store, offset);
}

static uint32_t builtin_word(const kg_store *store, uint32_t index)
{
    const kg_source *source = store->builtin_source;
    if (index >= source->count) {
        return 0;
    }
    return source->words ? source->words[index] : source->read(source->context, index);
}

static int erase(kg_store *store, uint32_t offset)
{
    forget_lines(store);
    return store->flash->erase(offset) ? KG_ERROR_FLASH : KG_OK;
}

/* Programs store->page, and reads it back, because the flash routines verify nothing. */
static int program(kg_store *store, uint32_t offset)
{
    forget_lines(store);
    int failed = store->flash->program(offset, store->page);
    for (uint32_t i = 0; i < KG_PAGE_WORDS && !failed; i++) {
        failed = flash_word(store, offset + 4 * i) != store->page[i];
    }
    return failed ? KG_ERROR_FLASH : KG_OK;
}

static void blank_page(kg_store *store)
{
    for (uint32_t i = 0; i < KG_PAGE_WORDS; i++) {
        store->page[i] = ERASED;
    }
}

/* Puts in store->page the record of a generation. It names the built-in model, so that firmware
 * with another one ignores what was pushed before it. */
static void compose_record(kg_store *store, uint32_t generation)
{
    uint32_t *record = store->page, crc = 0;
    blank_page(store);
    record[AT_MAGIC] = RECORD_MAGIC;
    record[AT_GENERATION] = generation;
    record[AT_BUILTIN_LOW] = builtin_word(store, BLOB_ID);
    record[AT_BUILTIN_HIGH] = builtin_word(store, BLOB_ID + 1);
    for (uint32_t i = 0; i < AT_CRC; i++) {
        crc = kg_crc32(crc, record[i], 32);
    }
    record[AT_CRC] = crc;
}

/* Counts pushes from 1. It is 0 if the slot has no whole record of this firmware's. */
static uint32_t generation_of(kg_slot *slot)
{
    kg_store *store = slot->store;
    if (!slot->room) {
        return 0;
    }
    uint32_t generation = flash_word(store, slot->offset + 4 * AT_GENERATION);
    compose_record(store, generation);
    for (uint32_t i = 0; i <= AT_CRC; i++) {
        if (flash_word(store, slot->offset + 4 * i) != store->page[i]) {
            return 0;
        }
    }
    return generation;
}

/* The slot of the highest generation up to `*limit`, which becomes that generation. */
static kg_slot *latest(kg_store *store, uint32_t *limit)
{
    kg_slot *found = 0;
    uint32_t highest = 0;
    for (kg_slot *slot = store->slots; slot < store->slots + KG_SLOTS; slot++) {
        uint32_t generation = generation_of(slot);
        if (generation > highest && generation <= *limit) {
            found = slot;
            highest = generation;
        }
    }
    *limit = highest;
    return found;
}

/* Directly if it can. The checksum also proves that the mapping shows what the flash holds. */
static int open_slot(kg_slot *slot, uint32_t bytes)
{
    kg_source source;
    source.words = slot->mapped ? slot->store->flash->map(slot->offset + KG_PAGE_BYTES, bytes) : 0;
    source.read = blob_word;
    source.context = slot;
    source.count = bytes / 4;
    if (source.words && kg_open_any(&slot->model, &source) == KG_OK) {
        return KG_OK;
    }
    source.words = 0;
    slot->store->read_failed = 0;
    return kg_open_any(&slot->model, &source);
}

static void use(kg_store *store, kg_slot *slot)
{
    store->active = slot;
    store->model = slot ? &slot->model : &store->builtin;
    store->status = slot ? KG_OK : kg_open_any(&store->builtin, store->builtin_source);
}

static void choose(kg_store *store)
{
    uint32_t generation = ERASED;
    kg_slot *slot;
    while ((slot = latest(store, &generation)) && open_slot(slot, slot->room) != KG_OK) {
        generation--;
    }
    use(store, slot);
}

static void divide(kg_store *store, kg_slot *pair, const kg_area *area, int mapped)
{
    uint32_t first = area ? (area->start + KG_SECTOR_BYTES - 1) / KG_SECTOR_BYTES : 0;
    uint32_t end = area ? area->end / KG_SECTOR_BYTES : 0;
    uint32_t sectors = end > first ? (end - first) / 2 : 0;
    for (uint32_t i = 0; i < 2; i++) {
        pair[i].store = store;
        pair[i].offset = (first + i * sectors) * KG_SECTOR_BYTES;
        pair[i].room = sectors ? sectors * KG_SECTOR_BYTES - KG_PAGE_BYTES : 0;
        pair[i].mapped = mapped;
    }
}

void kg_store_start(kg_store *store, const kg_flash *flash, const kg_source *builtin)
{
    store->flash = flash;
    store->builtin_source = builtin;
    store->target = 0;
    store->read_failed = 0;
    divide(store, store->slots, flash ? &flash->mapped : 0, 1);
    divide(store, store->slots + 2, flash ? &flash->unmapped : 0, 0);
    forget_lines(store);
    choose(store);
}

uint32_t kg_store_room(const kg_store *store)
{
    uint32_t mapped = store->slots[0].room, unmapped = store->slots[2].room;
    return mapped > unmapped ? mapped : unmapped;
}

int kg_store_begin(kg_store *store, uint32_t bytes)
{
    store->target = 0;
    for (kg_slot *slot = store->slots; slot < store->slots + KG_SLOTS && bytes; slot++) {
        if (slot != store->active && bytes <= slot->room) {
            int status = erase(store, slot->offset);
            store->target = status == KG_OK ? slot : 0;
            store->expected = bytes;
            store->received = 0;
            blank_page(store);
            return status;
        }
    }
    return KG_ERROR_ROOM;
}

/* Writes the page that holds the latest byte. Sectors are erased as they are reached, so that no
 * request takes longer than one erase. */
static int flush_page(kg_store *store)
{
    uint32_t page = 1 + (store->received - 1) / KG_PAGE_BYTES;
    uint32_t offset = store->target->offset + page * KG_PAGE_BYTES;
    int status = offset % KG_SECTOR_BYTES ? KG_OK : erase(store, offset);
    status = status == KG_OK ? program(store, offset) : status;
    blank_page(store);
    return status;
}

int kg_store_write(kg_store *store, uint32_t offset, const uint8_t *bytes, uint32_t count)
{
    int in_order = store->target && offset == store->received && count <= store->expected - offset;
    int status = in_order ? KG_OK : KG_ERROR_ORDER;
    for (uint32_t i = 0; i < count && status == KG_OK; i++) {
        uint32_t at = store->received++ % KG_PAGE_BYTES;
        store->page[at / 4] ^= (bytes[i] ^ 0xFFu) << 8 * (at % 4);
        if (at == KG_PAGE_BYTES - 1 || store->received == store->expected) {
            status = flush_page(store);
        }
    }
    if (status != KG_OK) {
        store->target = 0;
    }
    return status;
}

int kg_store_commit(kg_store *store)
{
    kg_slot *slot = store->target;
    uint32_t generation = ERASED;
    store->target = 0;
    if (!slot || store->received != store->expected) {
        return KG_ERROR_ORDER;
    }
    int status = open_slot(slot, store->expected);
    if (status != KG_OK) {
        return status;
    }
    latest(store, &generation);
    compose_record(store, generation + 1);
    status = program(store, slot->offset);
    if (status == KG_OK) {
        use(store, slot);
    } else {
        choose(store); /* The record may be whole after all: run what a restart would. */
    }
    return status;
}

static int erase_record(kg_slot *slot)
{
    kg_store *store = slot->store;
    if (!slot->room || flash_word(store, slot->offset) != RECORD_MAGIC) {
        return KG_OK;
    }
    int status = erase(store, slot->offset);
    return flash_word(store, slot->offset) == ERASED ? status : KG_ERROR_FLASH;
}

int kg_store_revert(kg_store *store)
{
    int status = KG_OK;
    store->target = 0;
    /* The one in use goes last, so that a power cut cannot bring back an older one. */
    for (kg_slot *slot = store->slots; slot < store->slots + KG_SLOTS && status == KG_OK; slot++) {
        status = slot == store->active ? KG_OK : erase_record(slot);
    }
    if (store->active && status == KG_OK) {
        status = erase_record(store->active);
        choose(store);
    }
    return status;
}
