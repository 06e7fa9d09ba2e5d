/* The entry points of a hidden Markov model that tells which traffic pattern is in force, from each
 * time step's ("frame's") positions and velocities. This file validates the blob and the calls;
 * kg_switch_filter.c has the arithmetic. A "field" is one pattern's map of a velocity component. */
#include "kg_field_layout.h"
#include "kg_switch_layout.h"

enum { OPERATION_RESTART, OPERATION_OBSERVE, OPERATION_END_FRAME, OPERATION_VELOCITY };

#define FIELD_SHAPE 0x102u /* Two inputs, one output, no logarithm. */

/* Returns the number of states (the patterns, and one for an unseen one), or KG_ERROR_LAYOUT. */
static int check(kg_reader *reader)
{
    const uint32_t end = reader->end;
    if (end < KG_SWITCH_START) {
        return KG_ERROR_LAYOUT;
    }
    uint32_t states = kg_word(reader, KG_SWITCH_STATES), freedom = kg_word(reader, KG_SWITCH_FREEDOM);
    if (states - 2 >= KG_SWITCH_MAX_PATTERNS || freedom < 4 || freedom > KG_SWITCH_MAX_FREEDOM ||
        freedom & 1) {
        return KG_ERROR_LAYOUT;
    }
    uint32_t at = kg_switch_offsets(states) + 2 * states + 1;
    if (at > end || kg_switch_field(reader, states, 0) != at) {
        return KG_ERROR_LAYOUT;
    }
    for (uint32_t field = 1; field <= 2 * states; field++) {
        uint32_t next = kg_switch_field(reader, states, field);
        if (next > end || kg_field_check(reader, at, next) < 0 ||
            kg_word(reader, at + KG_FIELD_SHAPE) != FIELD_SHAPE) {
            return KG_ERROR_LAYOUT;
        }
        at = next;
    }
    return at == end ? (int)states : KG_ERROR_LAYOUT;
}

static int call(const kg_model *model, kg_state *state, uint32_t operation, const kg_values *in,
                kg_values *out)
{
    kg_switch *filter = (kg_switch *)(void *)state;
    if (operation == OPERATION_OBSERVE && in->count == 4) {
        return kg_switch_observe(model, filter, in->values, in->values + 2);
    }
    if (operation == OPERATION_VELOCITY && in->count == 2) {
        out->count = 4;
        return kg_switch_velocity(model, filter, in->values, out->values, out->values + 2);
    }
    if (operation == OPERATION_RESTART && in->count == 0) {
        kg_switch_restart(filter);
        return KG_OK;
    }
    if (operation != OPERATION_END_FRAME || in->count != 0) {
        return KG_ERROR_ARGUMENT;
    }
    kg_switch_result result;
    int status = kg_switch_end_frame(model, filter, &result);
    if (status != KG_OK) {
        return status;
    }
    out->values[0] = result.pattern;
    out->values[1] = result.next_pattern;
    out->values[2] = result.novel;
    out->count = 3 + kg_extent(model);
    for (uint32_t i = 3; i < out->count; i++) {
        out->values[i] = kg_switch_probability(model, filter, i - 3);
    }
    return KG_OK;
}

const kg_engine kg_switch_engine = {5, check, call, 0};

void kg_switch_restart(kg_switch *filter)
{
    for (uint32_t i = 0; i <= KG_SWITCH_MAX_PATTERNS; i++) {
        KG_OPAQUE(i); /* or the loop may become a call to memset */
        filter->costs[i] = 0;
    }
    filter->started = 0;
}

KG_NOINLINE int begin(kg_switch_model *open, const kg_model *model) /* 0 for another engine */
{
    if (model->engine != &kg_switch_engine) {
        return 0;
    }
    kg_begin(&open->reader, model);
    open->states = kg_extent(model);
    return 1;
}

/* Ends a call that changes the filter. After a failed read, the filter starts afresh. */
KG_NOINLINE int finish(const kg_switch_model *open, kg_switch *filter, int status)
{
    if (open->reader.failed) {
        kg_switch_restart(filter);
    }
    return kg_end(&open->reader, status);
}

int kg_switch_observe(const kg_model *model, kg_switch *filter, const kg_value position[2],
                      const kg_value velocity[2])
{
    kg_switch_model open;
    if (!begin(&open, model)) {
        return KG_ERROR_ENGINE;
    }
    return finish(&open, filter, kg_switch_score(&open, filter, position, velocity));
}

int kg_switch_end_frame(const kg_model *model, kg_switch *filter, kg_switch_result *result)
{
    kg_switch_model open;
    if (!begin(&open, model)) {
        return KG_ERROR_ENGINE;
    }
    kg_switch_forward(&open, filter, result);
    return finish(&open, filter, KG_OK);
}

int32_t kg_switch_probability(const kg_model *model, const kg_switch *filter, uint32_t pattern)
{
    kg_switch_model open;
    if (!begin(&open, model) || pattern >= open.states) {
        return 0;
    }
    int32_t share = kg_switch_chance(&open, filter, pattern);
    return open.reader.failed && !filter->started ? KG_ERROR_READ : share;
}

int kg_switch_velocity(const kg_model *model, const kg_switch *filter, const kg_value position[2],
                       kg_value mean[2], kg_value std[2])
{
    kg_switch_model open;
    if (!begin(&open, model)) {
        return KG_ERROR_ENGINE;
    }
    return kg_end(&open.reader, kg_switch_moments(&open, filter, position, mean, std));
}

uint32_t kg_switch_patterns(const kg_model *model)
{
    return model->engine == &kg_switch_engine ? kg_extent(model) - 1 : 0;
}

int32_t kg_switch_position_decimals(const kg_model *model, uint32_t axis)
{
    kg_switch_model open;
    if (!begin(&open, model) || axis > 1) {
        return 0;
    }
    uint32_t input = kg_switch_field(&open.reader, open.states, 0) + KG_FIELD_HEADER_WORDS;
    uint32_t at = input + KG_INPUT_WORDS * axis + KG_INPUT_DECIMALS;
    return open.reader.failed ? KG_UNREAD : kg_decimals_at(model, at);
}

int32_t kg_switch_velocity_decimals(const kg_model *model)
{
    return kg_switch_patterns(model) ? kg_decimals_at(model, KG_SWITCH_DECIMALS) : 0;
}
