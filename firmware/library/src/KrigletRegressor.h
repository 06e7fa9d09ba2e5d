// A regressor in the units of its training table, on whichever engine the model in use needs.
#ifndef KRIGLET_REGRESSOR_H
#define KRIGLET_REGRESSOR_H

#include "KrigletModel.h"
#include "kg_field.h"

namespace kg {

class Regressor : public Model {
public:
    Regressor(const Builtin &builtin, uint32_t inputs, uint32_t outputs)
        : Model(builtin), inputs_(inputs), outputs_(outputs)
    {
    }

    // One value for each input, in the order of training. A category is its level's number.
    // An input that is NaN gives no answer, and KG_ERROR_ARGUMENT.
    Prediction predict_from(const double *inputs, uint32_t output = 0)
    {
        const kg_model *open = model();
        kg_value ticks[KG_FIELD_MAX_INPUTS], mean[KG_FIELD_MAX_OUTPUTS], std[KG_FIELD_MAX_OUTPUTS];
        Prediction result;
        if (!kg_field_inputs(open)) {
            return result;
        }
        result.status = output < outputs_ ? KG_OK : KG_ERROR_ARGUMENT;
        for (uint32_t i = 0; i < inputs_ && result; i++) {
            result.status = to_ticks(inputs[i], kg_field_input_decimals(open, i), ticks + i);
        }
        if (result) {
            result.status = kg_field_predict(open, ticks, mean, std);
        }
        const int32_t decimals = kg_field_output_decimals(open, output);
        if (decimals == KG_UNREAD) {
            result.status = KG_ERROR_READ;
        }
        kg_value low, high;
        if (result && kg_field_interval(open, mean[output], std[output], &low, &high) != KG_OK) {
            result.status = KG_ERROR_READ;
        }
        if (result) {
            result.mean = from_ticks(mean[output], decimals);
            result.std = from_ticks(std[output], decimals);
            result.low = from_ticks(low, decimals);
            result.high = from_ticks(high, decimals);
        }
        return result;
    }

protected:
    int open(kg_model *model, const kg_source *source) override
    {
        int status = kg_open(model, source, &kg_field_engine);
        if (status == KG_ERROR_ENGINE) {
            status = kg_open(model, source, &kg_layered_engine);
        }
        if (status == KG_OK &&
            (kg_field_inputs(model) != inputs_ || kg_field_outputs(model) != outputs_)) {
            *model = kg_model{};
            return KG_ERROR_INPUTS;
        }
        return status;
    }

private:
    uint32_t inputs_, outputs_;
};

}  // namespace kg

#endif
