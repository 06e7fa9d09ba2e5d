/* A fault at every read in turn, of kg_open, of each question, and of each of a seed's operations,
 * by number and through its typed function.
 *
 * A failed read must give an error, and leave the state as it was or fresh. A changed word may give
 * any answer, but must do no harm. */
#include <stdlib.h>
#include <string.h>

#include "fuzz.h"

#define FOREVER 0x7FFFFFFFu
#define LATER_CALLS 6u
#define KINDS 512u

static const fuzz_fault none;
static fuzz_flash flash;
static kg_state before, state, fresh;

/* The ways in which a word is changed: a few, or also each single bit. */
static uint32_t flips(uint32_t way, uint32_t word)
{
    const uint32_t few[] = {word ? word : 1, ~word ? ~word : 1, 0x00000208u, 0x00100040u};
    return way < 4 ? few[way] : 1u << (way - 4);
}

/* A failed read of such a word gives the word itself, so the call may go on to the right answer. */
static int struck_all_ones(void)
{
    return flash.blob.words[flash.struck] == KG_NO_WORD;
}

static void sweep_open(const fuzz_seed *seed)
{
    kg_source source = fuzz_source(&flash, seed->blob);
    kg_model model;
    fuzz_require(kg_open_any(&model, &source) == KG_OK, "the seed opens");
    const uint32_t reads = flash.reads, bytes = kg_model_bytes(&model);
    for (uint32_t read = 0; read < reads; read++, tally.faults += 2) {
        fuzz_watch();
        fuzz_arm(&flash, (fuzz_fault){read, FOREVER, 0});
        fuzz_require(kg_open_any(&model, &source) < 0, "a model that cannot be read stays shut");
        fuzz_arm(&flash, (fuzz_fault){read, 1, 1u << read % 32});
        fuzz_require(kg_open_any(&model, &source) < 0 || kg_model_bytes(&model) == bytes,
                     "a changed word cannot change a model's size");
    }
}

static void sweep_questions(const kg_model *model)
{
    for (uint32_t question = 0; question < FUZZ_QUESTIONS; question++) {
        fuzz_arm(&flash, none);
        const kg_value right = fuzz_ask(model, question, 0);
        for (uint32_t read = flash.reads; read--; tally.faults++) {
            fuzz_arm(&flash, (fuzz_fault){read, FOREVER, 0});
            kg_value got = fuzz_ask(model, question, 0);
            fuzz_require(got == KG_UNREAD || (struck_all_ones() && got == right),
                         "a failed read tells nothing");
        }
    }
}

/* The same bytes as before the call, or the same answers as from a state of zeros. */
static void require_sound_state(const fuzz_seed *seed, const kg_model *model, uint32_t index)
{
    if (!memcmp(&state, &before, sizeof state)) {
        return;
    }
    memset(&fresh, 0, sizeof fresh);
    for (uint32_t i = 0; i < LATER_CALLS; i++) {
        const fuzz_call *call = seed->calls + (index + i) % seed->call_count;
        fuzz_answer got = fuzz_run(&fuzz_numbered, model, &state, call);
        fuzz_answer due = fuzz_run(&fuzz_numbered, model, &fresh, call);
        fuzz_require(fuzz_same(&got, &due), "a failed call leaves the state as it was, or fresh");
    }
}

static fuzz_answer attempt(const fuzz_entry *entry, const kg_model *model, const fuzz_call *call,
                           fuzz_fault fault)
{
    state = before;
    fuzz_arm(&flash, fault);
    tally.faults++;
    return fuzz_run(entry, model, &state, call);
}

static void sweep_call(const fuzz_seed *seed, const fuzz_entry *entry, const kg_model *direct,
                       const kg_model *indirect, uint32_t index, uint32_t ways)
{
    const fuzz_call *call = seed->calls + index;
    const fuzz_answer right = attempt(entry, indirect, call, none);
    tally.faults--;
    tally.calls++;
    for (uint32_t read = flash.reads; read--;) {
        fuzz_watch();
        const uint32_t lengths[] = {FOREVER, 1};
        for (uint32_t i = 0; i < 2; i++) {
            fuzz_answer got = attempt(entry, indirect, call, (fuzz_fault){read, lengths[i], 0});
            if (got.status == KG_ERROR_READ) {
                require_sound_state(seed, direct, index);
            } else {
                fuzz_require(struck_all_ones() && fuzz_same(&got, &right),
                             "a failed read gives an error");
            }
        }
        uint32_t *word = seed->blob.words + flash.struck, was = *word;
        for (uint32_t way = 0; way < ways; way++) {
            attempt(entry, indirect, call, (fuzz_fault){read, 1, flips(way, was)});
            *word = was ^ flips(way, was); /* and in memory, for the fast paths */
            attempt(entry, direct, call, none);
            *word = was;
        }
    }
}

void fuzz_sweep(const fuzz_seed *seed, uint32_t calls_each, int every_bit)
{
    static kg_state running;
    uint32_t total[KINDS] = {0}, seen[KINDS] = {0};
    kg_source memory = {seed->blob.words, NULL, NULL, seed->blob.count};
    kg_model direct, indirect;
    sweep_open(seed);
    kg_source source = fuzz_source(&flash, seed->blob);
    fuzz_require(!kg_open_any(&direct, &memory) && !kg_open_any(&indirect, &source), "it opens");
    sweep_questions(&indirect);

    /* Calls are of one kind if they have the same operation and status. */
    uint32_t *kinds = malloc(seed->call_count * sizeof *kinds);
    memset(&running, 0, sizeof running);
    for (uint32_t i = 0; i < seed->call_count; i++) {
        int status = fuzz_run(&fuzz_numbered, &direct, &running, seed->calls + i).status;
        kinds[i] = (seed->calls[i].operation << 4 | (status < 0 ? 15u : (uint32_t)status)) % KINDS;
        total[kinds[i]]++;
    }
    memset(&running, 0, sizeof running);
    for (uint32_t i = 0; i < seed->call_count; i++) {
        /* Evenly spread, and ending with the last of its kind, so that the state has a history. */
        uint32_t rank = seen[kinds[i]]++, all = total[kinds[i]];
        if ((rank + 1) * calls_each / all > rank * calls_each / all) {
            before = running;
            sweep_call(seed, &fuzz_numbered, &direct, &indirect, i, every_bit ? 36 : 0);
            sweep_call(seed, seed->typed, &direct, &indirect, i, every_bit ? 36 : 4);
        }
        fuzz_run(&fuzz_numbered, &direct, &running, seed->calls + i);
    }
    free(kinds);
}
