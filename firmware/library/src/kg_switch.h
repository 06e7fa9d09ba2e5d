/* The switch engine: which of a few flow patterns the traffic is in, and which comes next.
 *
 * Give it each vehicle of a frame (a time step) with kg_switch_observe, in any order, then call
 * kg_switch_end_frame. End every frame, also an empty one. It keeps no reading, so a frame may
 * hold any number. Patterns are numbered from 0; the number after the last stands for a pattern
 * that training never saw.
 *
 * Positions and velocities are pairs, x then y (or longitude then latitude, and east then north),
 * in the units of the training table times 10^decimals. */
#ifndef KG_SWITCH_H
#define KG_SWITCH_H

#include "kriglet.h"

#ifdef __cplusplus
extern "C" {
#endif

#define KG_SWITCH_MAX_PATTERNS 32
#define KG_SWITCH_CERTAIN 1000000 /* A probability of 1. */

extern const kg_engine kg_switch_engine;

/* A filter's memory, 536 bytes. Its members are private. All zeros is a fresh filter. */
typedef struct {
    uint64_t costs[KG_SWITCH_MAX_PATTERNS + 1];
    uint64_t posterior[KG_SWITCH_MAX_PATTERNS + 1];
    uint32_t started;
} kg_switch;

typedef struct {
    uint32_t pattern;      /* The most probable of the known patterns. */
    uint32_t next_pattern; /* The known pattern most likely in the next frame. */
    uint32_t novel;        /* 1 if the frame more probably shows none of them, else 0. */
} kg_switch_result;

/* Forgets every frame and reading. Call it first, and whenever the model changes. */
void kg_switch_restart(kg_switch *filter);

/* Adds one vehicle to the frame: its mean position and velocity during the frame.
 * Returns KG_OUTSIDE, and passes the reading over, if it lies outside the training area. */
int kg_switch_observe(const kg_model *model, kg_switch *filter, const kg_value position[2],
                      const kg_value velocity[2]);

/* Weighs the frame's readings against the frames before, and starts the next frame. */
int kg_switch_end_frame(const kg_model *model, kg_switch *filter, kg_switch_result *result);

/* A pattern's probability in the last frame ended, from 0 to KG_SWITCH_CERTAIN. Before any frame,
 * it is the pattern's share in training. 0 for a model or pattern that is not there, and
 * KG_ERROR_READ if that share cannot be read. */
int32_t kg_switch_probability(const kg_model *model, const kg_switch *filter, uint32_t pattern);

/* The velocity that a vehicle at `position` is expected to have under those probabilities, and
 * the standard deviation of each component. With KG_OUTSIDE, that of the area's nearest edge. */
int kg_switch_velocity(const kg_model *model, const kg_switch *filter, const kg_value position[2],
                       kg_value mean[2], kg_value std[2]);

/* The shape of an open model, for code that takes whichever model is pushed to it.
 * All give 0 for a model or axis that is not there. */
uint32_t kg_switch_patterns(const kg_model *model);
int32_t kg_switch_position_decimals(const kg_model *model, uint32_t axis);
int32_t kg_switch_velocity_decimals(const kg_model *model);

#ifdef __cplusplus
}
#endif
#endif
