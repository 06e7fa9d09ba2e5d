/* Private to the runtime: what an engine (the code for one kind of model) provides, and how it
 * reads a blob (a model, as an array of 32-bit words).
 * Flash can fail or change after kg_open, so a word that passed `check` may come back as anything.
 * No content may corrupt memory or hang a call, and a failed read must end in KG_ERROR_READ.
 * An engine keeps these rules; tests/firmware/test_fuzz.py tries them on every frozen export.
 *
 * 1. Each public function reads through a kg_reader of its own, between kg_begin and kg_end, and
 *    `call` only hands over to those functions. kg_word checks every index, so an index into the
 *    blob needs no check. After a failure it gives 0, and kg_end turns any status into the error.
 * 2. A word that bounds a loop, or sizes or indexes an array in RAM, is read once in a call, with
 *    kg_bounded. No loop waits for a word to have some value, unless its index rises each turn.
 *    Arithmetic on any other word must be defined for all bits: keep it unsigned, or a kg_real.
 * 3. The caller sized its arrays and its state for the model that was opened. `check` returns that
 *    size, the extent, which the model keeps in RAM. Use kg_extent, or kg_require that the words
 *    agree with it, before touching the caller's memory.
 * 4. A failure leaves the state as it was, or fresh. So read first and stop if `failed`; or, after
 *    changing the state, start it afresh if `failed`.
 * 5. For speed, take a run of words with kg_words. Or kg_load from source->words, in a range that
 *    this call has checked against the end, using sizes that it holds in variables. */
#ifndef KG_ENGINE_H
#define KG_ENGINE_H

#include "kriglet.h"

#ifdef __GNUC__
#define KG_INLINE static inline __attribute__((always_inline))
#define KG_NOINLINE static __attribute__((noinline))
#define KG_SHARED __attribute__((noinline))
/* Compiled for size. */
#define KG_COLD __attribute__((cold))
/* Hides a value's origin from the optimiser, at no cost. */
#define KG_OPAQUE(value) __asm__("" : "+r"(value))
#else
#define KG_INLINE static inline
#define KG_NOINLINE static
#define KG_SHARED
#define KG_COLD
#define KG_OPAQUE(value) ((void)0)
#endif

/* The container's words. An engine's start at KG_BODY, and end before the checksum, the last. */
enum { KG_AT_MAGIC, KG_AT_FORMAT, KG_AT_LENGTH, KG_AT_ID };
#define KG_BODY 5u
#define KG_MAGIC 0x4C47524Bu /* "KRGL" */

/* An open model's source.count holds the checksum's index, and above it the extent. */
#define KG_END_BITS 22
#define KG_MAX_EXTENT 1023

/* One call's view of a blob. */
typedef struct {
    const kg_source *source;
    uint32_t end;    /* Words from here on are refused. */
    uint32_t mapped; /* Words before this may be loaded from source->words: `end`, or 0. */
    int failed;
} kg_reader;

struct kg_engine {
    uint32_t number;
    /* The extent, from 0 to KG_MAX_EXTENT, if the words from KG_BODY to reader->end are a model of
     * this engine's. Otherwise KG_ERROR_LAYOUT. */
    int (*check)(kg_reader *reader);
    /* Arrives with in->count at most KG_MAX_VALUES, and out->count at 0. An error voids `out`. */
    int (*call)(const kg_model *model, kg_state *state, uint32_t operation, const kg_values *in,
                kg_values *out);
    /* kg_field_predict, for another engine that answers as a field does; or NULL. */
    int (*predict)(const kg_model *model, const kg_value *inputs, kg_value *mean, kg_value *std);
};

KG_INLINE uint32_t kg_model_end(const kg_model *model)
{
    return model->source.count & ((1u << KG_END_BITS) - 1);
}

KG_INLINE uint32_t kg_extent(const kg_model *model)
{
    return model->source.count >> KG_END_BITS;
}

/* A whole word. Left alone, GCC narrows a load whose result is only partly used, and a narrow
 * load from flash crashes an ESP8266. */
KG_INLINE uint32_t kg_load(const uint32_t *address)
{
    uint32_t word = *address;
    KG_OPAQUE(word);
    return word;
}

/* Starts reading an open model. */
void kg_begin(kg_reader *reader, const kg_model *model);

/* `status`, or KG_ERROR_READ. */
KG_INLINE int kg_end(const kg_reader *reader, int status)
{
    return reader->failed ? KG_ERROR_READ : status;
}

/* Fails the call unless the condition holds. Returns whether the call is still sound. */
KG_INLINE int kg_require(kg_reader *reader, int condition)
{
    if (!condition) {
        reader->failed = 1;
        reader->mapped = 0;
    }
    return !reader->failed;
}

/* The word at `index`, and two words, low half first. */
uint32_t kg_word(kg_reader *reader, uint32_t index);
uint64_t kg_long(kg_reader *reader, uint32_t index);

/* Where to kg_load `count` words from `index` on: in place, or else in `copy`. */
const uint32_t *kg_words(kg_reader *reader, uint32_t index, uint32_t count, uint32_t *copy);

/* A word from `least` to `most`. Any other fails the call, and gives `least`. */
uint32_t kg_bounded(kg_reader *reader, uint32_t index, uint32_t least, uint32_t most);

/* One word of an open model as a number of decimals, or KG_UNREAD. */
int32_t kg_decimals_at(const kg_model *model, uint32_t index);

#endif
