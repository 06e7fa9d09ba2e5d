/* A/B updates of the model in NOR flash. A "push" is an upload over the serial line. It fills a
 * spare slot (a run of sectors), checks the model, and last writes the slot's "record", whose
 * generation counts the pushes. At start-up, the newest slot that passes its checksum is used. */
#include "kg_store.h"

#include "kg_store_slots.h"

/* After one failure every word fails, which is how the runtime learns of it. */
static uint32_t blob_word(void *context, uint32_t index)
{
    kg_slot *slot = context;
    uint32_t offset = slot->offset + KG_PAGE_BYTES + 4 * index;
    return slot->store->read_failed ? KG_NO_WORD : flash_word(slot->store, offset);
}

static int open_model(const kg_store *store, kg_model *model, const kg_source *source)
{
    return store->owner->open(store->owner->context, model, source);
}

/* Opens a slot's model, mapped if it can. The checksum proves that the mapping is not stale. */
static int open_slot(kg_slot *slot, uint32_t most_bytes)
{
    kg_store *store = slot->store;
    kg_source source;
    store->read_failed = 0;
    source.read = blob_word;
    source.context = slot;
    source.count = smaller(blob_word(slot, BLOB_LENGTH), most_bytes / 4);
    if (slot->area == store->areas) {
        source.words = store->flash->map(slot->offset + KG_PAGE_BYTES, 4 * source.count);
        if (source.words && open_model(store, &slot->model, &source) == KG_OK) {
            return KG_OK;
        }
    }
    source.words = 0;
    int status = open_model(store, &slot->model, &source);
    return store->read_failed ? KG_ERROR_FLASH : status;
}

static void use(kg_store *store, kg_slot *slot, int fallback)
{
    store->active = slot;
    store->fallback = fallback;
    store->read_failed = 0;
    store->model = slot ? &slot->model : &store->builtin;
    store->status = slot ? KG_OK : open_model(store, &store->builtin, store->builtin_source);
}

/* Whether a later push replaced this open slot: no, perhaps or yes. Also sets the slot's size. */
static int fallback_of(kg_slot *slot, uint32_t generation)
{
    uint32_t least = whole_sectors(KG_PAGE_BYTES + kg_model_bytes(&slot->model));
    uint32_t recorded = recorded_size(slot);
    slot->size = recorded > least ? recorded : least;
    if (is_replaced(slot)) {
        return KG_FELL_BACK;
    }
    int is_unsure = !recorded && first_slot_is_missing(slot, generation);
    return is_unsure || slot->store->read_failed ? KG_MAY_HAVE_FALLEN_BACK : KG_LATEST;
}

static void use_latest_whole(kg_store *store) /* the newest that opens, or the built-in */
{
    kg_slot *slot = store->slots;
    int fallback = KG_LATEST;
    store->read_failed = 0;
    for (uint32_t generation = ERASED;; generation--, fallback = KG_FELL_BACK) {
        generation = latest(store, generation, slot);
        if (store->read_failed && !fallback) {
            fallback = KG_MAY_HAVE_FALLEN_BACK;
        }
        if (!generation) {
            use(store, 0, !fallback && has_damaged_record(store) ? KG_FELL_BACK : fallback);
            return;
        }
        if (open_slot(slot, slot->area->end - slot->offset - KG_PAGE_BYTES) == KG_OK) {
            int own = fallback_of(slot, generation);
            use(store, slot, own > fallback ? own : fallback);
            return;
        }
    }
}

void kg_store_start(kg_store *store, const kg_flash *flash, const kg_owner *owner,
                    const kg_source *builtin)
{
    store->owner = owner;
    store->flash = flash;
    store->builtin_source = builtin;
    store->target = 0;
    for (uint32_t i = 0; i < KG_AREAS; i++) {
        const kg_area *given = !flash ? 0 : i ? &flash->unmapped : &flash->mapped;
        kg_area *area = store->areas + i;
        area->end = given ? given->end & ~(KG_SECTOR_BYTES - 1) : 0;
        area->start = given ? smaller(whole_sectors(given->start), area->end) : 0;
    }
    store->slots[0].store = store->slots[1].store = store;
    forget_lines(store);
    use_latest_whole(store);
}

uint32_t kg_store_room(const kg_store *store)
{
    uint32_t most = KG_PAGE_BYTES;
    for (uint32_t half = 0; half < 2 * KG_AREAS; half++) {
        kg_area gap = free_half(store, half);
        most = gap.end - gap.start > most ? gap.end - gap.start : most;
    }
    return most - KG_PAGE_BYTES;
}

/* A slot goes at the top of its half, as far from the firmware as it can. */
int kg_store_begin(kg_store *store, uint32_t bytes, kg_value signature)
{
    kg_slot *slot = store->slots + (store->active == store->slots);
    store->target = 0;
    if (store->owner->signature && signature != store->owner->signature) {
        return KG_ERROR_INPUTS;
    }
    for (uint32_t half = 0; half < 2 * KG_AREAS && bytes; half++) {
        kg_area gap = free_half(store, half);
        if (gap.end == gap.start || bytes > gap.end - gap.start - KG_PAGE_BYTES) {
            continue;
        }
        slot->area = store->areas + half / 2;
        slot->size = smaller(whole_sectors(bytes + 2 * KG_PAGE_BYTES), gap.end - gap.start);
        slot->offset = gap.end - slot->size;
        if (erase_records(store, gap.start, slot->offset, 0) != KG_OK ||
            erase(store, slot->offset) != KG_OK) {
            return KG_ERROR_FLASH;
        }
        store->target = slot;
        store->expected = bytes;
        store->received = 0;
        fill_page(store, ERASED);
        return KG_OK;
    }
    return KG_ERROR_ROOM;
}

/* Writes the page that holds the latest byte. Sectors are erased as they are reached, so that no
 * request takes long. */
static int flush_page(kg_store *store)
{
    uint32_t page = 1 + (store->received - 1) / KG_PAGE_BYTES;
    uint32_t offset = store->target->offset + page * KG_PAGE_BYTES;
    int status = offset % KG_SECTOR_BYTES ? KG_OK : erase(store, offset);
    status = status == KG_OK ? program(store, offset) : status;
    fill_page(store, ERASED);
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

/* Everything of a commit but the record, which it leaves in store->page. The old slot is marked
 * first, so that it can never pass for the latest. `*is_marked` says whether that worked. */
static int prepare_record(kg_slot *slot, int *is_marked)
{
    kg_store *store = slot->store;
    kg_slot *old = store->active, found;
    uint32_t erased = whole_sectors(KG_PAGE_BYTES + store->expected);
    int status = open_slot(slot, store->expected);
    if (status == KG_OK && erased < slot->size) {
        status = erase(store, slot->offset + erased); /* for its own last page */
    }
    if (status != KG_OK) {
        return status;
    }
    uint32_t generation = latest(store, ERASED, &found) + 1;
    *is_marked = !old || is_replaced(old);
    if (!*is_marked && last_page(old) && !store->read_failed) {
        store->fallback = KG_FELL_BACK;
        fill_page(store, 0);
        *is_marked = program(store, last_page(old)) == KG_OK;
    }
    compose_record(store, generation, slot->size);
    return store->read_failed ? KG_ERROR_FLASH : KG_OK;
}

int kg_store_commit(kg_store *store)
{
    kg_slot *slot = store->target, *old = store->active;
    int is_marked;
    store->target = 0;
    if (!slot || store->received != store->expected) {
        return KG_ERROR_ORDER;
    }
    int status = prepare_record(slot, &is_marked);
    if (status != KG_OK) {
        return status;
    }
    if (program(store, slot->offset) != KG_OK) {
        use_latest_whole(store); /* The record may be whole after all: run what a restart would. */
        return KG_ERROR_FLASH;
    }
    if (!is_marked) {
        erase(store, old->offset);
    }
    use(store, slot, KG_LATEST);
    return KG_OK;
}

int kg_store_revert(kg_store *store)
{
    const kg_slot *active = store->active;
    int status = KG_OK;
    store->target = 0;
    /* The one in use goes last, so that a power cut cannot bring back an older one. */
    for (uint32_t i = 0; i < KG_AREAS && status == KG_OK; i++) {
        status = erase_records(store, store->areas[i].start, store->areas[i].end, active);
    }
    if (status == KG_OK) {
        status = active ? erase_records(store, active->offset, active->offset + 1, 0) : KG_OK;
        forget_lines(store);
        use_latest_whole(store);
    }
    return status;
}
