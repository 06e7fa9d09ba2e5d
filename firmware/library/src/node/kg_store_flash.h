/* Private to kg_store.c: reads NOR flash through a small cache, and checks what it writes. */
#ifndef KG_STORE_FLASH_H
#define KG_STORE_FLASH_H

#include "kg_store.h"

#define ERASED 0xFFFFFFFFu
#define LINE_BYTES (4 * KG_LINE_WORDS)

static void forget_lines(kg_store *store)
{
    for (uint32_t i = 0; i < store->owner->line_count; i++) {
        store->owner->lines[i].offset = ERASED;
    }
}

/* A failed read looks like erased flash, so whoever relies on a word must check read_failed. */
static uint32_t flash_word(kg_store *store, uint32_t offset)
{
    kg_line *line = store->owner->lines + (offset / LINE_BYTES & (store->owner->line_count - 1));
    uint32_t start = offset - offset % LINE_BYTES;
    if (line->offset != start) {
        line->offset = start;
        if (store->flash->read(start, line->words, LINE_BYTES)) {
            line->offset = ERASED;
            store->read_failed = 1;
            return ERASED;
        }
    }
    return line->words[offset % LINE_BYTES / 4];
}

static void fill_page(kg_store *store, uint32_t word)
{
    for (uint32_t i = 0; i < KG_PAGE_WORDS; i++) {
        store->page[i] = word;
    }
}

/* Whether the flash holds what the first words of store->page do. */
static int holds_page(kg_store *store, uint32_t offset, uint32_t words)
{
    for (uint32_t i = 0; i < words; i++) {
        if (flash_word(store, offset + 4 * i) != store->page[i]) {
            return 0;
        }
    }
    return 1;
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
    store->read_failed = 0;
    int kept = !store->flash->program(offset, store->page) &&
               holds_page(store, offset, KG_PAGE_WORDS);
    return kept && !store->read_failed ? KG_OK : KG_ERROR_FLASH;
}

#endif
