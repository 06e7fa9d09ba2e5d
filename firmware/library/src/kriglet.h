/* The kriglet runtime: opens a model blob and evaluates it in integers.
 *
 * It uses no heap, float, division, libc or libgcc routine, and no mutable global. It reads a blob
 * only as aligned 32-bit words, so a blob may lie in an ESP8266's flash. Once kg_open has accepted
 * a blob, nothing can make a call read outside it, corrupt memory or fail to return: no input, no
 * failed read, and no change to the blob. But only kg_open reads the checksum, so a bit that flips
 * later may move an answer unnoticed. Open the model again to check it again.
 *
 * Each kind of model has an "engine" with its own header: kg_field.h for regression, and so on.
 */
#ifndef KRIGLET_H
#define KRIGLET_H

#include <stdint.h>

/* With a narrower int, as on an AVR, the runtime would compile and give wrong answers. */
#ifdef __INT_MAX__
#define KG_INT_MAX __INT_MAX__
#else
#include <limits.h>
#define KG_INT_MAX INT_MAX
#endif
#if KG_INT_MAX < 0x7FFFFFFF
#error "kriglet needs an int of 32 bits. It does not run on 8-bit or 16-bit chips, such as an Uno's."
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* The newest blob format that this runtime reads. */
#define KG_BLOB_VERSION 3

/* Keeps a constant array in flash; an ESP8266 would otherwise copy it to its 80 KB of RAM. */
#ifdef ESP8266
#define KG_FLASH __attribute__((section(".irom.text.kriglet"), aligned(4)))
#else
#define KG_FLASH
#endif

/* Functions return KG_OK, a sum of the positive flags (they answered), or a negative error. */
enum {
    KG_OK = 0,
    /* An input lay outside the model's domain. A regressor with a trend extrapolates there, and
     * any other model answers as at the nearest edge. */
    KG_OUTSIDE = 1,
    KG_ELSEWHERE = 2, /* Another node of the fleet owns the place asked about. */
    KG_SATURATED = 4, /* With KG_OUTSIDE: beyond where a trend reaches, so the answer stops. */

    KG_ERROR_MAGIC = -1,    /* Not a kriglet blob. */
    KG_ERROR_VERSION = -2,  /* A blob format newer than this runtime. */
    KG_ERROR_SIZE = -3,     /* The blob is longer than its source. */
    KG_ERROR_CHECKSUM = -4, /* The blob is damaged. */
    KG_ERROR_ENGINE = -5,   /* The blob is for another engine, or the model is not open. */
    KG_ERROR_LAYOUT = -6,   /* The checksum holds, but the parts do not fit together. */
    KG_ERROR_ARGUMENT = -7, /* An unknown operation, or the wrong number of values. */
    /* A read failed, or the blob is not as it was opened. The results are void. A state is as it
     * was before the call, or has started afresh. */
    KG_ERROR_READ = -8
};

/* What a function that returns a number of decimals gives in place of KG_ERROR_READ. */
#define KG_UNREAD (-0x7FFFFFFF - 1)

/* A quantity in the user's own unit, times a power of ten that the model fixes. */
typedef int64_t kg_value;

/* Where a blob lies: at `words` (RAM or mapped flash), or, if that is NULL, behind `read`, which
 * returns the little-endian word at an index.
 *
 * When `read` fails, it returns KG_NO_WORD, and does so for every index until the runtime's
 * function has returned. That is how the runtime tells a failure from a word of all ones. */
#define KG_NO_WORD 0xFFFFFFFFu
typedef struct {
    const uint32_t *words;
    uint32_t (*read)(void *context, uint32_t index);
    void *context;
    uint32_t count; /* Words that may be read; the blob may be shorter. */
} kg_source;

typedef struct kg_engine kg_engine;

/* An open model. Its members are private. */
typedef struct {
    kg_source source;
    const kg_engine *engine;
} kg_model;

/* Checks a blob's version, checksum and layout, reading all of it once.
 * Naming the engine (&kg_field_engine) links only that engine's code. */
int kg_open(kg_model *model, const kg_source *source, const kg_engine *engine);

/* The same for a blob of any engine. Links them all. */
int kg_open_any(kg_model *model, const kg_source *source);

/* What an open model is: the id in its manifest, its engine's number, and its size.
 * All are 0 if it is not open, and the id also if it cannot be read. */
uint64_t kg_model_id(const kg_model *model);
uint32_t kg_model_engine(const kg_model *model);
uint32_t kg_model_bytes(const kg_model *model);

/* The most values that kg_call takes or gives, and the most state that any engine keeps. */
#define KG_MAX_VALUES 48
#define KG_MAX_STATE_WORDS 2048

typedef struct {
    uint32_t count;
    kg_value values[KG_MAX_VALUES];
} kg_values;

typedef union {
    uint32_t words[KG_MAX_STATE_WORDS];
    kg_value alignment;
} kg_state;

/* How much of a kg_state an open model uses. kg_call touches no more. */
uint32_t kg_state_bytes(const kg_model *model);

/* Runs one of the engine's numbered operations, as the serial protocol does. `state` starts
 * zeroed. In an engine that keeps state, operation 0 starts afresh. */
int kg_call(const kg_model *model, kg_state *state, uint32_t operation, const kg_values *in,
            kg_values *out);

/* Adds the low `bits` bits of `data` to a CRC-32 as zlib computes it. Start from 0. */
uint32_t kg_crc32(uint32_t crc, uint32_t data, uint32_t bits);

#ifdef __cplusplus
}
#endif
#endif
