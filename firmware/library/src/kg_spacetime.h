/* The spacetime engine: a place's recorded series, and a live estimate from its neighbours.
 *
 * A model knows some sensors, numbered from 0. It answers for the first few, the served ones, each
 * of which is a sensor or an unmeasured place. The rest are their neighbours. Any reading may be
 * left out at any step. kg_network.h describes the state and the times.
 *
 * Readings and results are in the unit of the training table, times 10^decimals.
 */
#ifndef KG_SPACETIME_H
#define KG_SPACETIME_H

#include "kg_network.h"

#ifdef __cplusplus
extern "C" {
#endif

extern const kg_engine kg_spacetime_engine;

typedef struct {
    kg_value mean;
    kg_value std; /* of a new reading */
} kg_spacetime_result;

int32_t kg_spacetime_value_decimals(const kg_model *model);

/* Takes a sensor's reading for the step in which `time` falls. Give each reading once, and steps in
 * order; within a step, sensors may come in any order.
 *
 * Returns KG_OUTSIDE, and ignores the reading, if a later step up to a day on has been seen. If the
 * clock has gone back further, the state starts afresh. Returns KG_ERROR_ARGUMENT for an unknown
 * sensor, an unmeasured place, or a value beyond +-2^60. Returns KG_NETWORK_DOUBTED or
 * KG_NETWORK_STUCK for a reading that is not accepted, and KG_NETWORK_ALARM; see kg_network.h. */
int kg_spacetime_observe(const kg_model *model, uint64_t *state, kg_value time, uint32_t sensor,
                         kg_value value);

/* A served sensor's or place's reading in the step of `time`, given the readings so far: the live
 * estimate for the present step, and a forecast for a later one. For an earlier step, the profile. */
int kg_spacetime_estimate(const kg_model *model, const uint64_t *state, kg_value time,
                          uint32_t sensor, kg_spacetime_result *result);

/* Where to cut that estimate's interval: the limits that the sensor's readings have kept to, such
 * as 0, or a running total's last value. Both are scaled as a reading is. Returns KG_OUTSIDE, and
 * sets neither, for a place and for a model that does not keep learning. */
int kg_spacetime_limits(const kg_model *model, const uint64_t *state, kg_value time, uint32_t sensor,
                        kg_value *least, kg_value *most);

/* Both in one call: the estimate, and the least and the most in ends[0] and ends[1]. Either pointer
 * may be NULL. With `ends`, KG_OUTSIDE means that there is an estimate but there are no limits. */
int kg_spacetime_query(const kg_model *model, const uint64_t *state, kg_value time, uint32_t sensor,
                       kg_spacetime_result *result, kg_value *ends);

/* The estimate as the trained model gave it from the whole table, interpolated between steps.
 * It needs no state. Beyond the stored steps, it gives the profile and returns KG_OUTSIDE. */
int kg_spacetime_series(const kg_model *model, kg_value time, uint32_t sensor,
                        kg_spacetime_result *result);

#ifdef __cplusplus
}
#endif
#endif
