/* Private to the runtime: the words of a hidden Markov model of traffic patterns. A "field" is a
 * k-d tree that maps a position to one component of a pattern's velocity. */
#ifndef KG_SWITCH_LAYOUT_H
#define KG_SWITCH_LAYOUT_H

#include "kg_engine.h"
#include "kg_switch.h"

/* Indices in the blob. With s states (the patterns and the unseen one), the s starting
 * probabilities are followed by s * s transitions, 2 s + 1 offsets of fields, and the fields. */
enum {
    KG_SWITCH_STATES = KG_BODY,
    KG_SWITCH_FREEDOM, /* of the Student-t errors */
    KG_SWITCH_DECIMALS, /* of a velocity */
    KG_SWITCH_AXES, /* a 2 x 2 rotation to the fields' axes */
    KG_SWITCH_START = KG_SWITCH_AXES + 4
};

#define KG_SWITCH_MAX_FREEDOM 60u

KG_INLINE uint32_t kg_switch_offsets(uint32_t states)
{
    return KG_SWITCH_START + states + states * states;
}

/* Where field 2 * state + axis starts. */
KG_INLINE uint32_t kg_switch_field(kg_reader *reader, uint32_t states, uint32_t field)
{
    return KG_BODY + kg_word(reader, kg_switch_offsets(states) + field);
}

/* A model that is being read. Its extent is its number of states. */
typedef struct {
    kg_reader reader;
    uint32_t states;
} kg_switch_model;

/* The bodies of kg_switch_observe, _end_frame, _probability and _velocity, in that order. */
int kg_switch_score(kg_switch_model *model, kg_switch *filter, const kg_value *position,
                    const kg_value *velocity);
void kg_switch_forward(kg_switch_model *model, kg_switch *filter, kg_switch_result *result);
int32_t kg_switch_chance(kg_switch_model *model, const kg_switch *filter, uint32_t state);
int kg_switch_moments(kg_switch_model *model, const kg_switch *filter, const kg_value *position,
                      kg_value *mean, kg_value *std);

#endif
