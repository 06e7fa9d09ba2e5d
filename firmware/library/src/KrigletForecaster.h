// C++ forecasters of sensors' counts (Counts) and readings (SpaceTime), in the training table's
// units. Each keeps its own state. A "served" sensor is one that this board forecasts.
// A time is seconds from 1970 on the local clock, or a number as in the training table. Sensors go
// by the numbers in the model's header. kg_counts.h and kg_spacetime.h explain the statuses.
#ifndef KRIGLET_FORECASTER_H
#define KRIGLET_FORECASTER_H

#include <string.h>

#include "KrigletModel.h"
#include "kg_counts.h"
#include "kg_spacetime.h"

namespace kg {

// `verify` never touches this state. A push starts it afresh.
class Forecaster : public Model {
public:
    // The size of what save() gives. It may change with a push.
    uint32_t state_bytes() { return state_ ? kg_state_bytes(model()) : 0; }

    // The state with a checksum, to copy to RTC memory or flash; NULL if it cannot be sealed.
    const void *save()
    {
        return state_ && kg_network_seal(model(), state_) == KG_OK ? state_ : nullptr;
    }

    // Takes up such a copy. Returns false, and starts afresh, if it is damaged or another model's.
    bool restore(const void *saved, uint32_t bytes)
    {
        if (!state_) {
            return false;
        }
        const bool fits = bytes >= state_bytes();
        if (fits) {
            memcpy(state_, saved, state_bytes());
        }
        if (fits && kg_network_resume(model(), state_) == KG_OK) {
            return true;
        }
        memset(state_, 0, state_bytes());
        return false;
    }

    // For a model that was trained with --inputs: all of them, in the header's order and the
    // table's units, with NAN for one that is missing. Give a step's measured inputs before its readings.
    int set_inputs(double time, const double *values, uint32_t count) { return give(time, 0, values, count); }

    // The same for a step to come, before its forecast. Give such steps in order.
    int expect_inputs(double time, const double *values, uint32_t count) { return give(time, 1, values, count); }

    // Whether a status from observe() says that the reading starts an unusual event.
    static bool is_alarm(int status) { return status > 0 && (status & KG_NETWORK_ALARM); }

protected:
    explicit Forecaster(const Builtin &builtin) : Model(builtin) {}
    ~Forecaster() { free(state_); }

    void changed() override
    {
        const uint32_t bytes = kg_state_bytes(model());
        free(state_);
        state_ = bytes ? static_cast<uint64_t *>(calloc(1, bytes)) : nullptr;
    }

    // KG_OK, if there is a state and the time is a number.
    int prepare(double time, kg_value *ticks)
    {
        if (!state_) {
            return kg_model_engine(model()) ? +KG_ERROR_MEMORY : +KG_ERROR_ENGINE;
        }
        const int32_t decimals = kg_network_time_decimals(model());
        const int status = to_ticks(time, decimals, ticks);
        // Rounding up could reach the next step.
        if (status == KG_OK && static_cast<double>(*ticks) - shifted(time, decimals) > 1e-3) {
            --*ticks;
        }
        return status;
    }

    uint64_t *state_ = nullptr;

private:
    int give(double time, int ahead, const double *values, uint32_t count)
    {
        kg_value when = 0, ticks[KG_NETWORK_MAX_INPUTS];
        const int status = count > KG_NETWORK_MAX_INPUTS ? +KG_ERROR_ARGUMENT : prepare(time, &when);
        for (uint32_t i = 0; i < count && !status; i++) {
            if (to_ticks(values[i], 6, ticks + i) != KG_OK) {  // times KG_NETWORK_INPUT_ONE
                ticks[i] = KG_NETWORK_MISSING;
            }
        }
        return status ? status : kg_network_set_inputs(model(), state_, when, ahead, ticks, count);
    }
};

class Counts : public Forecaster {
public:
    // usual_exposure: how long a whole step is counted for, in the unit of the training table.
    Counts(const Builtin &builtin, double usual_exposure)
        : Forecaster(builtin), usual_exposure_(usual_exposure)
    {
    }

    // Takes a sensor's count for the step of `time`, counted over `share` of the usual exposure.
    int observe(double time, double count, uint32_t sensor = 0, double share = 1)
    {
        kg_value when = 0, whole = 0, exposure = 0;
        int status = prepare(time, &when);
        status = status ? status : to_ticks(count, 0, &whole);
        status = status ? status : exposure_of(share, &exposure);
        return status ? status : kg_counts_observe(model(), state_, when, sensor, whole, exposure);
    }

    // A served sensor's count in the step of `time`.
    Prediction forecast(double time, uint32_t sensor = 0, double share = 1)
    {
        kg_value when = 0, exposure = 0;
        kg_counts_result found = {0, 0, 0, 0};
        int status = prepare(time, &when);
        status = status ? status : exposure_of(share, &exposure);
        Prediction result;
        result.status =
            status ? status : kg_counts_forecast(model(), state_, when, sensor, exposure, &found);
        if (result) {
            result.mean = static_cast<double>(found.mean) / KG_COUNTS_ONE;
            result.std = static_cast<double>(found.std) / KG_COUNTS_ONE;
            result.low = static_cast<double>(found.low);
            result.high = static_cast<double>(found.high);
        }
        return result;
    }

protected:
    int open(kg_model *model, const kg_source *source) override
    {
        return kg_open(model, source, &kg_counts_engine);
    }

private:
    int exposure_of(double share, kg_value *ticks)
    {
        return to_ticks(share * usual_exposure_, kg_counts_exposure_decimals(model()), ticks);
    }

    double usual_exposure_;
};

class SpaceTime : public Forecaster {
public:
    // least, most: the quantity's range, such as from 0 for a speed. Intervals are cut there,
    // unless the model keeps limits of its own.
    SpaceTime(const Builtin &builtin, double least, double most)
        : Forecaster(builtin), least_(least), most_(most)
    {
    }

    // Takes a sensor's reading for the step of `time`.
    int observe(double time, double reading, uint32_t sensor = 0)
    {
        kg_value when = 0, value = 0;
        int status = prepare(time, &when);
        status = status ? status : to_ticks(reading, kg_spacetime_value_decimals(model()), &value);
        return status ? status : kg_spacetime_observe(model(), state_, when, sensor, value);
    }

    // A served sensor's or place's reading in the present step, or in a later one.
    Prediction forecast(double time, uint32_t sensor = 0)
    {
        kg_value when = 0, limits[2] = {0, 0};
        kg_spacetime_result found = {0, 0};
        const int32_t decimals = kg_spacetime_value_decimals(model());
        int status = decimals == KG_UNREAD ? KG_ERROR_READ : prepare(time, &when);
        status = status ? status : kg_spacetime_query(model(), state_, when, sensor, &found, limits);
        const bool has_limits = status == KG_OK;
        Prediction result;
        result.status = status == KG_OUTSIDE ? +KG_OK : status;
        if (result) {
            result.mean = from_ticks(found.mean, decimals);
            result.std = from_ticks(found.std, decimals);
            const double low = result.mean - 1.959964 * result.std, slack = result.std / 100;
            const double high = result.mean + 1.959964 * result.std;
            const double least = has_limits ? from_ticks(limits[0], decimals) : least_;
            const double most = has_limits ? from_ticks(limits[1], decimals) : most_;
            result.low = low < least && result.mean >= least - slack ? least : low;
            result.high = high > most && result.mean <= most + slack ? most : high;
        }
        return result;
    }

protected:
    int open(kg_model *model, const kg_source *source) override
    {
        return kg_open(model, source, &kg_spacetime_engine);
    }

private:
    double least_, most_;
};

}  // namespace kg

#endif
