/* Regression: predicts a mean and a standard deviation from a few inputs. The model (a "field") is
 * a k-d tree. A query goes to one leaf, which sums its weights times a tabulated kernel. */
#ifndef KG_FIELD_H
#define KG_FIELD_H

#include "kriglet.h"

#ifdef __cplusplus
extern "C" {
#endif

#define KG_FIELD_MAX_INPUTS 24
#define KG_FIELD_MAX_OUTPUTS 8

/* Export picks one of these for a regressor: 16-bit sums where they suffice, and else layers with
 * wider numbers. The functions below serve both. To take any pushed regressor, open it with the
 * first, and on KG_ERROR_ENGINE with the second. */
extern const kg_engine kg_field_engine, kg_layered_engine;

/* Reads one value for each input, and writes a mean for each output and, unless `std` is NULL,
 * the standard deviation of a new observation. Leaving it out is cheaper. A category's value is the
 * number of its level, or 0 if that is unknown.
 *
 * Returns KG_OK or flags. With KG_ELSEWHERE there is no prediction: mean[0] is the number of the
 * node to ask. */
int kg_field_predict(const kg_model *model, const kg_value *inputs, kg_value *mean, kg_value *std);

/* The 95 % interval of a new observation, from a mean and a deviation that this model gave. For a
 * skewed target its ends are unequally far from the mean, and never negative. */
int kg_field_interval(const kg_model *model, kg_value mean, kg_value std, kg_value *low,
                      kg_value *high);

/* The shape of an open field, for code that takes whichever model is pushed to it.
 * A kg_value is the quantity times 10^decimals. All give 0 for a model or index that is not there. */
uint32_t kg_field_inputs(const kg_model *model);
uint32_t kg_field_outputs(const kg_model *model);
int32_t kg_field_input_decimals(const kg_model *model, uint32_t input);
int32_t kg_field_output_decimals(const kg_model *model, uint32_t output);

#ifdef __cplusplus
}
#endif
#endif
