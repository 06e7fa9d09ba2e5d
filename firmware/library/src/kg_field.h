/* The field engine: a function of a few inputs, with a standard deviation.
 * It routes a query to one leaf, and sums that leaf's weights times a tabulated kernel. */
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
 * the standard deviation of a new observation. Leaving it out is cheaper.
 *
 * Returns KG_OK or flags. With KG_ELSEWHERE there is no prediction: mean[0] is the number of the
 * node to ask. */
int kg_field_predict(const kg_model *model, const kg_value *inputs, kg_value *mean, kg_value *std);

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
