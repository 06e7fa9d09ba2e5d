/* A source whose reads fail or change, and the questions that a sketch can ask about a model. */
#include <sanitizer/asan_interface.h>
#include <string.h>

#include "fuzz.h"
#include "kg_counts.h"
#include "kg_drift.h"
#include "kg_field.h"
#include "kg_spacetime.h"
#include "kg_switch.h"

/* As the server does, it passes on to the drift's operation what the engine refuses. */
static int numbered_call(const kg_model *model, kg_state *state, uint32_t operation,
                         const kg_values *in, kg_values *out)
{
    int status = kg_call(model, state, operation, in, out);
    if (status == KG_ERROR_ARGUMENT) {
        status = kg_drift_call(model, operation, in, out);
        tally.corrected += status == KG_OK;
    }
    return status;
}

const fuzz_entry fuzz_numbered = {numbered_call, NULL};

static uint32_t read_word(void *context, uint32_t index)
{
    fuzz_flash *flash = context;
    fuzz_require(index < flash->blob.count, "every read lies inside the blob");
    uint32_t word = flash->blob.words[index], number = flash->reads++;
    if (number == flash->fault.first) {
        flash->struck = index;
    }
    if (number - flash->fault.first >= flash->fault.count) {
        return word;
    }
    return flash->fault.flips ? word ^ flash->fault.flips : KG_NO_WORD;
}

kg_source fuzz_source(fuzz_flash *flash, fuzz_blob blob)
{
    kg_source source = {NULL, read_word, flash, blob.count};
    memset(flash, 0, sizeof *flash);
    flash->blob = blob;
    return source;
}

void fuzz_arm(fuzz_flash *flash, fuzz_fault fault)
{
    flash->reads = 0;
    flash->fault = fault;
}

kg_value fuzz_ask(const kg_model *model, uint32_t question, uint32_t index)
{
    static const kg_switch fresh;
    uint64_t id;
    int32_t share;
    switch (question) {
    case 0:
        id = kg_model_id(model);
        return id ? (kg_value)id : KG_UNREAD;
    case 1:
        share = kg_switch_probability(model, &fresh, index);
        return share == KG_ERROR_READ ? KG_UNREAD : share;
    case 2:
        return kg_field_input_decimals(model, index);
    case 3:
        return kg_field_output_decimals(model, index);
    case 4:
        return kg_network_time_decimals(model);
    case 5:
        return kg_counts_exposure_decimals(model);
    case 6:
        return kg_spacetime_value_decimals(model);
    case 7:
        return kg_switch_position_decimals(model, index);
    case 8:
        return kg_switch_velocity_decimals(model);
    default:
        return (kg_value)kg_model_engine(model) + kg_model_bytes(model) + kg_switch_patterns(model) +
               kg_network_state_words(model);
    }
}

int fuzz_same(const fuzz_answer *a, const fuzz_answer *b)
{
    return a->status == b->status && a->out.count == b->out.count &&
           !memcmp(a->out.values, b->out.values, a->out.count * sizeof *a->out.values);
}

fuzz_answer fuzz_run(const fuzz_entry *entry, const kg_model *model, kg_state *state,
                     const fuzz_call *call)
{
    static uint8_t paint;
    fuzz_answer answer;
    memset(&answer.out, paint += 0x11, sizeof answer.out); /* A value that is not written shows. */
    /* A sketch's state ends here. */
    const uint32_t own = entry->state_bytes ? *entry->state_bytes : kg_state_bytes(model);
    ASAN_POISON_MEMORY_REGION((char *)state + own, sizeof *state - own);
    answer.status = entry->call(model, state, call->operation, &call->in, &answer.out);
    ASAN_UNPOISON_MEMORY_REGION((char *)state + own, sizeof *state - own);
    fuzz_require(answer.out.count <= KG_MAX_VALUES, "an answer fits");
    fuzz_require(answer.status >= 0 || !answer.out.count, "an error has no values");
    return answer;
}
