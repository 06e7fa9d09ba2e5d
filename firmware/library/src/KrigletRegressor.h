// A regressor in the units of its training table, on whichever engine the model in use needs.
#ifndef KRIGLET_REGRESSOR_H
#define KRIGLET_REGRESSOR_H

#include <string.h>

#include "KrigletModel.h"
#include "kg_drift.h"

namespace kg {

class Regressor : public Model {
public:
    Regressor(const Builtin &builtin, uint32_t inputs, uint32_t outputs)
        : Model(builtin), inputs_(inputs), outputs_(outputs)
    {
    }

    ~Regressor() { free(learner_); }

    // One value for each input, in the order of training. A category is its level's number.
    // An input that is NaN gives no answer, and KG_ERROR_ARGUMENT.
    Prediction predict_from(const double *inputs, uint32_t output = 0)
    {
        const kg_model *open = model();
        kg_value ticks[KG_FIELD_MAX_INPUTS], mean[KG_FIELD_MAX_OUTPUTS], std[KG_FIELD_MAX_OUTPUTS];
        Prediction result;
        has_latest_ = false;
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
        if (result) {
            has_latest_ = true;
            latest_mean_ = mean[output];
            latest_std_ = std[output];
            if (learner_ && learner_->correct(this, mean, std) != KG_OK) {
                result.status = KG_ERROR_READ;
            }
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

    // The rest is for a model of one output; docs/reference/drift.md explains it. The first call of
    // any of these takes 80 bytes from the heap, and predictions are corrected from then on. A sketch
    // that calls none links none of the filter.

    // Takes the true value at the latest prediction's inputs. KG_ERROR_ARGUMENT if it is NaN, or if
    // that prediction gave no answer.
    int learn(double reference)
    {
        kg_value ticks = 0;
        int status = !learner() ? +KG_ERROR_MEMORY : has_latest_ ? +KG_OK : +KG_ERROR_ARGUMENT;
        status = status ? status : to_ticks(reference, kg_field_output_decimals(model(), 0), &ticks);
        return status ? status
                      : kg_drift_learn(model(), &learner_->drift, now(), latest_mean_, latest_std_,
                                       ticks);
    }

    // Unix time, from which the node counts on. One before 2001 is a clock that is not set yet.
    // A node that is never told counts only the time for which it has been running.
    void set_time(int64_t seconds)
    {
        if (Learner *own = learner()) {
            own->now = seconds >= KG_DRIFT_EARLIEST && !(seconds >> 32) ? static_cast<uint32_t>(seconds) : 0;
            own->uptime_ms = uptime_ms();
            own->is_told = true;
        }
    }

    // The corrected mean is offset() + gain() * the model's own, in the target's unit.
    double offset() { return from_ticks(terms().offset, kg_field_output_decimals(model(), 0)); }
    double gain() { return static_cast<double>(terms().gain) / KG_DRIFT_ONE; }

    // Seconds since the last reference, or else since training; NaN if that is unknown.
    double age()
    {
        const uint32_t since = terms().since, time = learner_ ? now() : 0;
        return !since || !time ? __builtin_nan("") : time > since ? time - since : 0;
    }

    // Forgets every reference.
    void reset()
    {
        if (Learner *own = learner()) {
            own->drift = kg_drift{};
        }
    }

    // The correction, to store and to give back after begin(). One of another model has no effect.
    static constexpr uint32_t state_bytes() { return sizeof(kg_drift); }
    const void *save() { return learner() ? &learner_->drift : nullptr; }
    bool restore(const void *state, uint32_t bytes)
    {
        return bytes == state_bytes() && learner() && memcpy(&learner_->drift, state, bytes);
    }

protected:
    virtual uint32_t uptime_ms() { return 0; }

    void changed() override { has_latest_ = false; }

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
    struct Learner {
        kg_drift drift;
        int (*correct)(Regressor *, kg_value *mean, kg_value *std);
        uint32_t now, uptime_ms;  // Unix time and millis() at one instant
        bool is_told;             // whether set_time() has been called
    };

    Learner *learner()
    {
        if (!learner_ && outputs_ == 1 &&
            (learner_ = static_cast<Learner *>(calloc(1, sizeof(Learner))))) {
            learner_->correct = [](Regressor *self, kg_value *mean, kg_value *std) {
                const uint32_t time = self->now();
                return kg_drift_correct(self->model(), &self->learner_->drift, time, mean, std);
            };
            learner_->uptime_ms = uptime_ms();
            serve(kg_drift_call);
        }
        return learner_;
    }

    kg_drift_terms terms()
    {
        kg_drift_terms found = {0, KG_DRIFT_ONE, 0};
        if (learner()) {
            kg_drift_report(model(), &learner_->drift, &found);
        }
        return found;
    }

    // Unix time, or 0. If never told, it counts on from the last reference, or from training.
    uint32_t now()
    {
        Learner &own = *learner_;
        const uint32_t seconds = (uptime_ms() - own.uptime_ms) / 1000;
        own.uptime_ms += 1000 * seconds;
        if (!own.is_told) {
            const uint32_t since = terms().since;
            own.now = own.now > since ? own.now : since ? since : KG_DRIFT_EARLIEST;
        }
        return own.now += own.now ? seconds : 0;
    }

    uint32_t inputs_, outputs_;
    Learner *learner_ = nullptr;
    kg_value latest_mean_ = 0, latest_std_ = 0;  // before the correction
    bool has_latest_ = false;
};

}  // namespace kg

#endif
