/* Corrects the drift of a regressor with one output, from a reference reading now and then.
 *
 *     static kg_drift drift;
 *
 *     pm_predict(&model, &query, &result);
 *     if (has_reference) kg_drift_learn(&model, &drift, now, result.mean, result.std, reference);
 *     kg_drift_correct(&model, &drift, now, &result.mean, &result.std);
 *     pm_interval(&model, &result, &low, &high);
 *
 * `time` is Unix time in seconds, or 0 while that is unknown. One before the last training row, or
 * before KG_DRIFT_EARLIEST for a model with no dates, counts as unknown too: the clock is not set.
 * A mean, a deviation, a reference and the offset are scaled as the model's results are: the
 * target's own unit times 10^kg_field_output_decimals(model, 0).
 * The functions return KG_OK; KG_ERROR_ENGINE for another kind of model; or KG_ERROR_READ. After
 * an error nothing has changed. docs/methods/drift.md gives the method. */
#ifndef KG_DRIFT_H
#define KG_DRIFT_H

#include "kg_field.h"

#ifdef __cplusplus
extern "C" {
#endif

#define KG_DRIFT_EARLIEST 978307200u /* 2001. A clock that is not set says 1970 or 2000. */

/* One unit's correction, in 64 bytes. Zeros start it afresh, and so does using it with another
 * model. To keep it over a restart, store its bytes. Any bytes are safe. Its members are private. */
typedef struct {
    uint32_t words[16];
} kg_drift;

/* Turns the model's own mean and deviation into those that hold at `time`. */
int kg_drift_correct(const kg_model *model, const kg_drift *drift, uint32_t time, kg_value *mean,
                     kg_value *std);

/* Learns from a true value. `mean` and `std` are the model's own at the same inputs, uncorrected. */
int kg_drift_learn(const kg_model *model, kg_drift *drift, uint32_t time, kg_value mean,
                   kg_value std, kg_value reference);

/* The corrected mean is offset + mean * gain / KG_DRIFT_ONE. */
#define KG_DRIFT_ONE (1 << 24)
typedef struct {
    kg_value offset, gain;
    uint32_t since; /* The Unix time of the last reference, or else of training, or else 0. */
} kg_drift_terms;

/* The correction that has been learnt so far. */
int kg_drift_report(const kg_model *model, const kg_drift *drift, kg_drift_terms *terms);

/* For a port's kg_owner.other_call: the three above as one operation of the serial protocol. The
 * state travels in the call, so `verify` never touches the firmware's own. Any other operation gives
 * KG_ERROR_ARGUMENT. */
#define KG_DRIFT_OPERATION 16
int kg_drift_call(const kg_model *model, uint32_t operation, const kg_values *in, kg_values *out);

#ifdef __cplusplus
}
#endif
#endif
