/* Which model a node runs: the one compiled in, or the latest one pushed to a flash slot.
 *
 * A push fills a slot that is not in use, checks the blob there, and only then writes the record
 * that makes the slot count. So whenever the power fails, the old model or the new one is whole.
 * docs/internals/protocol.md gives a slot byte by byte. */
#ifndef KG_STORE_H
#define KG_STORE_H

#include "kriglet.h"

#ifdef __cplusplus
extern "C" {
#endif

/* An emulated node may be built around the runtime of an older export, which lacks these. */
#ifndef KG_NO_WORD
#define KG_NO_WORD 0xFFFFFFFFu
enum { KG_ERROR_READ = -8 };
#endif

#define KG_SECTOR_BYTES 4096u
#define KG_PAGE_BYTES 256u
#define KG_PAGE_WORDS (KG_PAGE_BYTES / 4)

/* They continue the errors of kg_server.h. */
enum {
    KG_ERROR_ROOM = -20,  /* No slot holds a blob of that size. */
    KG_ERROR_FLASH = -21, /* The flash failed, or did not keep what was written. */
    KG_ERROR_ORDER = -22, /* Not the next step of a push, or not the next bytes. */
    KG_ERROR_INPUTS = -23 /* The firmware was written for a model with other inputs. */
};

/* Flash offsets. The whole sectors between them make two halves, each with room for a slot. */
typedef struct {
    uint32_t start, end;
} kg_area;

/* A port's NOR flash. The first three return 0 on success. Buffers are in RAM, and a page is
 * programmed only once after each erase, which PUYA chips need. */
typedef struct {
    int (*erase)(uint32_t offset);                         /* One sector. */
    int (*program)(uint32_t offset, const uint32_t *page); /* One page. */
    int (*read)(uint32_t offset, uint32_t *words, uint32_t bytes);
    /* The address of bytes of `mapped`, with no stale copy of them in any cache; or NULL. */
    const uint32_t *(*map)(uint32_t offset, uint32_t bytes);
    kg_area mapped;   /* Preferred: engines read it directly. */
    kg_area unmapped; /* For larger models, or empty. */
} kg_flash;

/* Whether the model in use is the last that was pushed. */
enum {
    KG_LATEST,               /* Yes, or none was. */
    KG_MAY_HAVE_FALLEN_BACK, /* Flash that could hold a later one is unreadable, or overwritten. */
    KG_FELL_BACK             /* No: a later one is damaged, overwritten, or was cut short. */
};

#define KG_AREAS 2u
#define KG_LINES 64u /* Enough to run a model from unmapped flash. Mapped flash needs only one. */
#define KG_LINE_WORDS 16u

typedef struct {
    uint32_t offset;
    uint32_t words[KG_LINE_WORDS];
} kg_line;

/* What the firmware decides: which models it takes, and how much RAM they get. */
typedef struct {
    void *context;
    /* As kg_open, for the engines and the shape that the firmware can use. */
    int (*open)(void *context, kg_model *model, const kg_source *source);
    /* Zeros, as many as the model in use needs for its state; or NULL. It replaces the last. */
    kg_state *(*fresh_state)(void *context);
    /* Stands for the names of the inputs and outputs, which a push must state. 0 takes any. */
    uint32_t signature;
    kg_line *lines;      /* A direct-mapped cache of the flash, */
    uint32_t line_count; /* of a power of two of lines. */
    /* Takes the calls that the engine refuses, as kg_drift_call does; or NULL. */
    int (*other_call)(const kg_model *model, uint32_t operation, const kg_values *in,
                      kg_values *out);
} kg_owner;

typedef struct {
    struct kg_store *store;
    const kg_area *area;
    uint32_t offset, size; /* Whole sectors. */
    kg_model model;
} kg_slot;

typedef struct kg_store {
    const kg_model *model; /* The one in use, */
    int status;            /* and KG_OK or why it is not open. */
    int fallback;          /* KG_LATEST, or not. */
    int read_failed;       /* Set when a read fails. The node clears it before its calls. */

    const kg_flash *flash;
    const kg_owner *owner;
    const kg_source *builtin_source;
    kg_model builtin;
    kg_area areas[KG_AREAS]; /* Mapped, then unmapped. */
    kg_slot slots[2];        /* For the two below. */
    kg_slot *active; /* NULL for the built-in model. */

    kg_slot *target; /* NULL unless a push is under way. */
    uint32_t expected, received;
    uint32_t page[KG_PAGE_WORDS];
} kg_store;

/* Opens the latest whole model that was pushed over this built-in one, or else the built-in one.
 * `flash` may be NULL. */
void kg_store_start(kg_store *store, const kg_flash *flash, const kg_owner *owner,
                    const kg_source *builtin);

/* The largest blob that can be pushed. */
uint32_t kg_store_room(const kg_store *store);

/* The steps of a push. Each returns KG_OK or an error, which ends the push. The old model stays
 * in use until kg_store_commit succeeds. */
int kg_store_begin(kg_store *store, uint32_t bytes, kg_value signature);
int kg_store_write(kg_store *store, uint32_t offset, const uint8_t *bytes, uint32_t count);
int kg_store_commit(kg_store *store);

/* Forgets every pushed model. */
int kg_store_revert(kg_store *store);

#ifdef __cplusplus
}
#endif
#endif
