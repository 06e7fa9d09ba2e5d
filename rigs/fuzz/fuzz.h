/* A fuzzer of the runtime and the node, whose choices come from a random seed (main.c) or from
 * libFuzzer (guided.c). rigs/fuzzer.py builds it with the sanitizers. */
#ifndef KG_FUZZ_H
#define KG_FUZZ_H

#include "kg_store.h"

#define FUZZ_MOST_ADDED_WORDS 64u

typedef struct {
    uint32_t operation;
    kg_values in;
} fuzz_call;

typedef struct {
    int status;
    kg_values out;
} fuzz_answer;

/* kg_call, or a model's adapter to its typed functions; and how much of the state is its own. */
typedef struct {
    int (*call)(const kg_model *, kg_state *, uint32_t, const kg_values *, kg_values *);
    const uint32_t *state_bytes; /* NULL for as many as kg_state_bytes says. */
} fuzz_entry;

extern const fuzz_entry fuzz_numbered, fuzz_typed[]; /* rigs/fuzzer.py writes one for each seed. */

typedef struct {
    uint32_t *words;
    uint32_t count;
} fuzz_blob;

/* A real model and real calls to it. `mutant` is its latest descendant that opened. */
typedef struct {
    fuzz_blob blob, mutant;
    fuzz_call *calls;
    uint32_t call_count;
    kg_model model;
    const fuzz_entry *typed;
} fuzz_seed;

typedef struct {
    unsigned long opened, calls, answered, corrected, faults, replies, switches;
} fuzz_tally;

/* Of the reads since fuzz_arm, `count` from the `first` have bits flipped or, with none, fail. */
typedef struct {
    uint32_t first, count, flips;
} fuzz_fault;

typedef struct {
    fuzz_blob blob;
    fuzz_fault fault;
    uint32_t reads;
    uint32_t struck; /* The index that the fault's first read asked for. */
} fuzz_flash;

extern fuzz_tally tally;

fuzz_seed *fuzz_read_seeds(const char *path, uint32_t *count);
uint32_t fuzz_random(uint64_t *state);

/* The driver's next choice. A limit of 0 gives all 32 bits. */
uint32_t fuzz_below(uint32_t limit);
int fuzz_one_in(uint32_t odds);
void fuzz_require(int condition, const char *claim);

/* Says that the work goes on. Without it for 20 s of processor time, a call has hung. */
void fuzz_watch(void);

/* A source that reads the blob through `flash`, with no fault until it is armed. */
kg_source fuzz_source(fuzz_flash *flash, fuzz_blob blob);
void fuzz_arm(fuzz_flash *flash, fuzz_fault fault);

/* One of the functions that describe a model. Any sign of a failed read becomes KG_UNREAD. */
#define FUZZ_QUESTIONS 10u
kg_value fuzz_ask(const kg_model *model, uint32_t question, uint32_t index);

fuzz_answer fuzz_run(const fuzz_entry *entry, const kg_model *model, kg_state *state,
                     const fuzz_call *call);
int fuzz_same(const fuzz_answer *a, const fuzz_answer *b);

/* Damages a blob in place, and repairs nothing. */
void fuzz_change(const fuzz_blob *blob);

/* Changes a few words, as memory that was kept across deep sleep may. */
void fuzz_scramble(uint32_t *words, uint32_t count);

/* A damaged copy with its checksum repaired, in an allocation of exactly its size. */
fuzz_blob fuzz_mutant(const fuzz_blob *parent);

/* The seed's call at `*index`, sometimes damaged. The index moves on, and sometimes jumps. */
fuzz_call fuzz_next_call(const fuzz_seed *seed, uint32_t *index);

/* The node's flash, with firmware of some size written to it; and some fault in it from now on. */
void fuzz_wipe_flash(void);
const kg_flash *fuzz_install_firmware(void);
void fuzz_spoil_flash(void);

/* The next frame case starts on blank flash. */
void fuzz_new_board(void);

void fuzz_blob_case(fuzz_seed *seed);
void fuzz_filter_case(void);

/* About one case in `calm` is a restart, one a push, and one a fault of the flash. */
void fuzz_frame_case(const fuzz_seed *seeds, uint32_t count, uint32_t calm);

/* Sweeps `calls_each` calls of each operation and status. A word changes in 4 ways, or in 36. */
void fuzz_sweep(const fuzz_seed *seed, uint32_t calls_each, int every_bit);

#endif
