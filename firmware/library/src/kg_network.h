/* The state of the two engines that forecast sensors (counts and spacetime), and how it outlives a
 * deep sleep. A "served" sensor is one that this node forecasts.
 * A state is an array of kg_network_state_words(model) 64-bit words, which the caller owns. It holds
 * no pointer, so it may be copied anywhere. For one served sensor it takes about 1.3 to 2 KB, so it
 * sleeps in flash. That of a model trained with `--forecaster pooled`, or by release 0.2.0, takes at
 * most 512 bytes, and fits in the RTC memory that an ESP8266 keeps while asleep:
 *
 *     kg_network_seal(&model, state);      then copy it out, and sleep
 *     kg_network_resume(&model, state);    on waking, once it is copied back
 *
 * Every call of either engine names its time, so nothing else has to be said about the sleep.
 * A time is on the local clock, in ticks: seconds from 1970, as if local time were UTC; or, if the
 * training times were plain numbers, such a number. Either is multiplied by 10^decimals. It stands
 * for the step that it falls in. Times from 2^20 steps before the training data to 2^30 steps after
 * are accepted; others may get KG_ERROR_ARGUMENT.
 */
#ifndef KG_NETWORK_H
#define KG_NETWORK_H

#include "kriglet.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Enough for any model. */
#define KG_NETWORK_MAX_STATE_WORDS 706u

/* From kg_network_resume: the state was not one sealed for this model, and has started afresh. */
enum { KG_NETWORK_AFRESH = 4 };

/* From either engine's `observe`, if the blob is of version 2 or later. They may come together.
 *
 * KG_NETWORK_DOUBTED: the reading is an outlier, and has little weight unless the next agrees with it.
 * KG_NETWORK_STUCK: the sensor has repeated this value for too long: it is dead or stuck. Until it
 * reads otherwise, its forecast is that value, with an interval that holds its recovery too.
 * KG_NETWORK_ALARM: from version 3, for a served sensor: the reading starts an unusual event. */
enum { KG_NETWORK_DOUBTED = 8, KG_NETWORK_STUCK = 16, KG_NETWORK_ALARM = 32 };

/* An input is in the unit of the training table, times KG_NETWORK_INPUT_ONE; or it is missing. */
#define KG_NETWORK_MAX_INPUTS 8u
#define KG_NETWORK_INPUT_ONE 1000000
#define KG_NETWORK_MISSING (-0x7FFFFFFFFFFFFFFFll - 1)

/* Takes all the inputs of a model that was trained with --inputs, for the step of `time`. Give a
 * step's measured ones before its readings, with `ahead` 0. Give those expected for a step to come
 * before asking about it, with `ahead` 1, and such steps in order. An input that is missing, or was
 * last given for another step, fades toward its usual effect, and the interval widens.
 * Returns KG_ERROR_ARGUMENT unless `count` is the model's number of inputs. */
int kg_network_set_inputs(const kg_model *model, uint64_t *state, kg_value time, int ahead,
                          const kg_value *values, uint32_t count);

/* Both are 0 unless the model is of one of the two engines. */
uint32_t kg_network_state_words(const kg_model *model);
int32_t kg_network_time_decimals(const kg_model *model);

/* Forgets every reading. A state of all zeros is the same. */
int kg_network_start(const kg_model *model, uint64_t *state);

/* Writes a checksum of the state and the model's id into the state. */
int kg_network_seal(const kg_model *model, uint64_t *state);

/* KG_OK if the state is as it was sealed, and otherwise KG_NETWORK_AFRESH. It may be given memory
 * that was never written, as after the power has failed. After KG_ERROR_READ the state is still
 * unchecked: resume again, or start. */
int kg_network_resume(const kg_model *model, uint64_t *state);

#ifdef __cplusplus
}
#endif
#endif
