/* A damaged blob must be refused, or be safe and answer alike from either kind of source. It must
 * stay safe when reads fail or its words change. */
#include <stdlib.h>
#include <string.h>

#include "fuzz.h"
#include "kg_engine.h"
#include "kg_field.h"

static fuzz_fault some_fault(void)
{
    fuzz_fault fault = {fuzz_below(2u << fuzz_below(12)), 1, 0};
    fault.count = fuzz_one_in(2) ? 1 : 1 + fuzz_below(1u << 16);
    fault.flips = fuzz_one_in(2) ? 0 : fuzz_one_in(2) ? 1u << fuzz_below(32) : fuzz_below(0);
    return fault;
}

static void call_both(const fuzz_seed *seed, const kg_model *direct, const kg_model *indirect)
{
    static kg_state state, other_state;
    uint32_t index = fuzz_one_in(2) ? 0 : fuzz_below(seed->call_count);
    memset(&state, 0, sizeof state);
    memset(&other_state, 0, sizeof other_state);
    for (uint32_t left = fuzz_one_in(128) ? 300 : 1 + fuzz_below(12); left; left--) {
        fuzz_call call = fuzz_next_call(seed, &index);
        fuzz_answer answer = fuzz_run(&fuzz_numbered, direct, &state, &call);
        fuzz_answer other = fuzz_run(&fuzz_numbered, indirect, &other_state, &call);
        fuzz_require(fuzz_same(&answer, &other), "memory and the read callback answer alike");
        fuzz_require(answer.status != KG_ERROR_READ, "a model that opened can be read");
        tally.calls++;
        tally.answered += answer.status >= 0;
    }
}

/* Changes words of the open blob and of the state, and has reads fail or change too. */
static void call_on_bad_flash(const fuzz_seed *seed, const kg_model *model, fuzz_flash *flash)
{
    static kg_state state;
    /* Typed functions are for a model of their own shape. */
    int fits = model->engine == seed->model.engine && kg_extent(model) == kg_extent(&seed->model);
    const fuzz_entry *entry = fits && !fuzz_one_in(4) ? seed->typed : &fuzz_numbered;
    uint32_t index = fuzz_below(seed->call_count);
    memset(&state, 0, sizeof state);
    for (uint32_t left = 1 + fuzz_below(8); left; left--) {
        fuzz_call call = fuzz_next_call(seed, &index);
        call.in.count += entry == &fuzz_numbered && fuzz_one_in(200) ? KG_MAX_VALUES + 1 : 0;
        fuzz_fault fault = some_fault();
        if (fuzz_one_in(2)) {
            fuzz_change(&flash->blob);
        } else if (fuzz_one_in(2)) {
            fuzz_scramble(state.words, kg_state_bytes(model) / 4);
        }
        fuzz_arm(flash, fault);
        if (fuzz_one_in(8)) {
            fuzz_ask(model, fuzz_below(FUZZ_QUESTIONS), fuzz_below(40));
            continue;
        }
        int status = fuzz_run(entry, model, &state, &call).status;
        int failed = !fault.flips && flash->reads > fault.first &&
                     flash->blob.words[flash->struck] != KG_NO_WORD;
        fuzz_require(!failed || status == KG_ERROR_READ, "a failed read gives an error");
        tally.faults++;
    }
}

void fuzz_blob_case(fuzz_seed *seed)
{
    static fuzz_flash flash;
    int descends = seed->mutant.words && !fuzz_one_in(4);
    fuzz_blob blob = fuzz_mutant(descends ? &seed->mutant : &seed->blob);
    kg_source source = fuzz_source(&flash, blob);
    kg_model direct, indirect;
    source.words = fuzz_one_in(4) ? NULL : blob.words;
    source.count = fuzz_one_in(64) ? fuzz_below(blob.count) : blob.count;
    if (kg_open_any(&direct, &source) != KG_OK) {
        static kg_state state;
        kg_value out[2];
        const fuzz_call *call = seed->calls + fuzz_below(seed->call_count);
        fuzz_require(fuzz_run(&fuzz_numbered, &direct, &state, call).status < 0 &&
                         !fuzz_run(seed->typed, &direct, &state, call).out.count,
                     "a refusal is final");
        fuzz_ask(&direct, fuzz_below(FUZZ_QUESTIONS), 0);
        fuzz_require(kg_field_predict(&direct, call->in.values, out, out + 1) == KG_ERROR_ENGINE,
                     "a refused model is no field");
        free(blob.words);
        return;
    }
    tally.opened++;
    indirect = direct;
    direct.source.words = blob.words;
    indirect.source.words = NULL;
    call_both(seed, &direct, &indirect);

    free(seed->mutant.words);
    seed->mutant.count = blob.count;
    seed->mutant.words = memcpy(malloc(4 * blob.count), blob.words, 4 * blob.count);
    call_on_bad_flash(seed, fuzz_one_in(2) ? &direct : &indirect, &flash);
    free(blob.words);
}
