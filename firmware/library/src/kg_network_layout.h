/* Private to the runtime: the layout that both forecasting engines share, given word by word in
 * docs/internals/forecasters.md. codegen/network/reference.py computes the same bits.
 *
 * A served sensor is one that the node forecasts. It has a Kalman filter of factors x parts
 * independent unit normals. Part 0 of a factor is AR(1); the others last a day. A link ties a sensor
 * to a filter, with a loading for each factor, and each slot (step of the day) has a loading for
 * each part. */
#ifndef KG_NETWORK_LAYOUT_H
#define KG_NETWORK_LAYOUT_H

#include "kg_filter.h"
#include "kg_network.h"

enum { KG_COUNTS_NUMBER = 3, KG_SPACETIME_NUMBER = 4 };

enum {
    KG_NETWORK_ORIGIN = KG_BODY, /* two words */
    KG_NETWORK_STEP = KG_NETWORK_ORIGIN + 2,
    KG_NETWORK_PERIOD, /* steps in a day */
    KG_NETWORK_WEEK, /* days */
    KG_NETWORK_SENSORS,
    KG_NETWORK_SERVED,
    KG_NETWORK_LINKS,
    KG_NETWORK_FACTORS,
    KG_NETWORK_PARTS,
    KG_NETWORK_HOLIDAYS,
    KG_NETWORK_REST_DAY, /* the weekday that a holiday follows */
    KG_NETWORK_DECAY, /* the AR(1) part's rate */
    KG_NETWORK_TIME_DECIMALS,
    KG_NETWORK_VALUE_DECIMALS,
    KG_NETWORK_OWN_WORDS, /* four words of the engine's own */
    KG_NETWORK_HOLIDAY_DAYS = KG_NETWORK_OWN_WORDS + 4
};

/* Operations 1 to 3 are each engine's own. */
enum {
    KG_NETWORK_START = 0,
    KG_NETWORK_SEAL = 4,
    KG_NETWORK_SAVE,
    KG_NETWORK_LOAD,
    KG_NETWORK_RESUME,
    KG_NETWORK_INPUTS
};

/* A blob's shape, and a time within it. */
typedef struct {
    kg_reader *reader;
    uint32_t step_ticks, period, week, sensors, served, links, factors, parts;
    uint32_t parts_at, links_at, sensors_at, sensor_words, end;
    uint32_t learners_at, learner_words; /* in the blob, where the pooled words end; and of a state */
    uint32_t filter_words, pooled_words; /* of a state: to the filters' end, and the pooled part */
    uint32_t step, ticks_into_step, slot, slot_of_week;
} kg_network;

/* A filter's prediction of one link's sensor, in the units of its residual. */
typedef struct {
    kg_real loading[KG_FILTER_MAX_SIZE];
    kg_real mean, variance;
    kg_real prior;       /* the variance before any reading */
    kg_real unexplained; /* the share of both that the filter does not hold */
} kg_filter_moments;

/* Takes one reading into one filter: returns the value to observe, and sets its noise. */
typedef kg_real (*kg_update)(const kg_filter_moments *moments, const kg_real *reading, kg_real *noise);

/* Starts reading an open model, and fills in the shape, for sensors that have `tables` weekly
 * tables each. If the reader fails, the shape has no sensors. */
void kg_network_begin(kg_network *network, kg_reader *reader, const kg_model *model,
                      uint32_t tables);

/* The same for a blob that is being opened. Returns its extent, the words of its state, if its
 * counts are within the limits; or KG_ERROR_LAYOUT. The engine must still call kg_pooled_check. */
int kg_network_check(kg_network *network, kg_reader *reader, uint32_t tables);

/* Sets the step and slot of `time`, the "located" time below. Returns 0 if it is out of range. */
int kg_network_locate(kg_network *network, kg_value time);

/* The day of the week whose profile a day follows. */
uint32_t kg_network_weekday(const kg_network *network, uint32_t day);

/* A sensor's own constant, and the entry of one of its tables at the located time. */
kg_real kg_network_constant(const kg_network *network, uint32_t sensor);
kg_real kg_network_table(const kg_network *network, uint32_t sensor, uint32_t table);

/* The filter's prediction of a served sensor at the located time. With no state, the prior. */
void kg_network_predict(const kg_network *network, const uint64_t *state, uint32_t sensor,
                       kg_filter_moments *moments);

/* Whether the located step is before the last one seen. */
int kg_network_is_past(const kg_network *network, const uint64_t *state);

/* Moves the state to the located time. Returns KG_OUTSIDE, and does not, for a time up to a day
 * before the state's. After KG_OK, end with kg_network_finish. */
int kg_network_move(const kg_network *network, uint64_t *state);

/* Updates each filter that is linked to the sensor. */
void kg_network_observe(const kg_network *network, uint64_t *state, uint32_t sensor,
                        kg_update update, const kg_real *reading);

/* Returns `status`. If a read has failed, the state starts afresh. */
int kg_network_finish(const kg_network *network, uint64_t *state, int status);

/* (*rest 2^32 + low) / divisor, and its remainder, for *rest < divisor < 2^31. */
uint32_t kg_network_divide(uint32_t *rest, uint32_t low, uint32_t divisor);

/* The operations that both engines have. */
int kg_network_call(const kg_model *model, uint64_t *state, uint32_t operation,
                    const kg_values *in, kg_values *out);

kg_real kg_network_plus(kg_real sum, kg_real a, kg_real b); /* sum + a * b */

/* A value as a 32-bit index. One that does not fit gives an index that no model has. */
KG_INLINE uint32_t kg_network_index(kg_value value)
{
    return (uint64_t)value >> 32 ? 0xFFFFFFFFu : (uint32_t)value;
}

#endif
