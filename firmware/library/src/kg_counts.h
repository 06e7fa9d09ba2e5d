/* The counts engine: takes each new count, and forecasts those to come.
 *
 * A model knows some sensors, numbered from 0. It forecasts the first few, the served ones. The
 * rest move with them: a count from one of those sharpens the forecast, and any of them may
 * be left out at any step. kg_network.h describes the state and the times.
 *
 * An exposure is how long a count was counted for, in the unit of the training table, times
 * 10^decimals. If the table had none, the unit is one step.
 */
#ifndef KG_COUNTS_H
#define KG_COUNTS_H

#include "kg_network.h"

#ifdef __cplusplus
extern "C" {
#endif

extern const kg_engine kg_counts_engine;

/* A mean or a deviation of one count. */
#define KG_COUNTS_ONE 1000

typedef struct {
    kg_value mean, std; /* times KG_COUNTS_ONE */
    kg_value low, high; /* whole counts, which hold the count 95 % of the time, ends included */
} kg_counts_result;

int32_t kg_counts_exposure_decimals(const kg_model *model);

/* Takes a sensor's count for the step in which `time` falls. Give each count once, and steps in
 * order; within a step, sensors may come in any order. An exposure of 0 says nothing.
 *
 * Returns KG_OUTSIDE, and ignores the count, if a later step up to a day on has been seen. If the
 * clock has gone back further, the state starts afresh. Returns KG_ERROR_ARGUMENT for an unknown
 * sensor, or a count or an exposure that is negative or over 2^32 - 1. Returns KG_NETWORK_DOUBTED or
 * KG_NETWORK_STUCK for a count that is not accepted, and KG_NETWORK_ALARM; see kg_network.h. */
int kg_counts_observe(const kg_model *model, uint64_t *state, kg_value time, uint32_t sensor,
                      kg_value count, kg_value exposure);

/* A served sensor's count in the step of `time`, given the counts so far. Any later step may be
 * asked about. For a step before the last one seen, the answer is the profile's. */
int kg_counts_forecast(const kg_model *model, const uint64_t *state, kg_value time, uint32_t sensor,
                       kg_value exposure, kg_counts_result *result);

#ifdef __cplusplus
}
#endif
#endif
