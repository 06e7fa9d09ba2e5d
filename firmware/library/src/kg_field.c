/* A regressor's entry points: a prediction as a numbered operation, and its inputs' and outputs'
 * counts and decimals. They serve one k-d tree (a "field") and a sum of them ("layered") alike. The
 * "extent" is those two counts, packed when the model was opened. */
#include "kg_field_layout.h"

enum { OPERATION_MEAN = 1, OPERATION_MEAN_AND_STD = 2 };

KG_COLD static int check(kg_reader *reader)
{
    return kg_field_check(reader, KG_BODY, reader->end);
}

int kg_field_call(const kg_model *model, kg_state *state, uint32_t operation, const kg_values *in,
                  kg_values *out)
{
    uint32_t extent = kg_extent(model), outputs = KG_EXTENT_OUTPUTS(extent);
    (void)state;
    if ((operation != OPERATION_MEAN && operation != OPERATION_MEAN_AND_STD) ||
        in->count != KG_EXTENT_INPUTS(extent)) {
        return KG_ERROR_ARGUMENT;
    }
    kg_value *std = operation == OPERATION_MEAN ? 0 : out->values + outputs;
    int status = kg_field_predict(model, in->values, out->values, std);
    out->count = status & KG_ELSEWHERE ? 1 : std ? 2 * outputs : outputs;
    return status;
}

const kg_engine kg_field_engine = {1, check, kg_field_call, 0};

static uint32_t extent_of(const kg_model *model)
{
    const kg_engine *engine = model->engine;
    return engine && engine->call == kg_field_call ? kg_extent(model) : 0;
}

uint32_t kg_field_inputs(const kg_model *model)
{
    return KG_EXTENT_INPUTS(extent_of(model));
}

uint32_t kg_field_outputs(const kg_model *model)
{
    return KG_EXTENT_OUTPUTS(extent_of(model));
}

int32_t kg_field_input_decimals(const kg_model *model, uint32_t input)
{
    uint32_t offset = KG_FIELD_HEADER_WORDS + KG_INPUT_WORDS * input + KG_INPUT_DECIMALS;
    return input < kg_field_inputs(model) ? kg_decimals_at(model, KG_BODY + offset) : 0;
}

int32_t kg_field_output_decimals(const kg_model *model, uint32_t output)
{
    uint32_t offset = kg_field_output_offset(kg_field_inputs(model), output) + KG_OUTPUT_DECIMALS;
    return output < kg_field_outputs(model) ? kg_decimals_at(model, KG_BODY + offset) : 0;
}
