// The ESPHome component of a regression model, with inputs from entities, constants and the clock.
#pragma once

#include <functional>
#include <vector>

#include "KrigletRegressor.h"
#include "esphome/core/automation.h"
#include "esphome/core/hal.h"
#include "kriglet_clock.h"
#include "kriglet_component.h"
#include "kriglet_correction.h"
#include "kriglet_levels.h"

#ifdef USE_SELECT
#include "esphome/components/select/select.h"
#endif
#ifdef USE_TEXT_SENSOR
#include "esphome/components/text_sensor/text_sensor.h"
#endif

namespace esphome::kriglet {

// The parts of the date and time that can be an input. inputs.py lists them in the same order.
enum class ClockPart {
    HOUR, HOUR_OF_DAY, MINUTE_OF_DAY, SECOND_OF_DAY, WEEKDAY, DAY_OF_YEAR, MONTH, UNIX_TIME, LOCAL_TIME
};

class TimedRegressor : public kg::Regressor {  // with ESPHome's millis() as its uptime
public:
    using kg::Regressor::Regressor;

protected:
    uint32_t uptime_ms() override { return millis(); }
};

class RegressorComponent : public KrigletComponent {
public:
    RegressorComponent(const uint32_t *words, uint32_t count, uint32_t signature, uint32_t inputs,
                       uint32_t outputs)
        : regressor_({words, count, signature}, inputs, outputs)
    {
    }

    // One of these for each input, in the order of training.
    void add_sensor(sensor::Sensor *source, uint32_t max_age_ms);
    void add_constant(double value);
    void add_binary_sensor(binary_sensor::BinarySensor *source, const uint32_t *labels);
#ifdef USE_SELECT
    void add_select(select::Select *source, const uint32_t *labels);
#endif
#ifdef USE_TEXT_SENSOR
    void add_text_sensor(text_sensor::TextSensor *source, const uint32_t *labels,
                         uint32_t max_age_ms);
#endif
#ifdef USE_KRIGLET_CLOCK
    void add_clock(const LocalClock *clock, int part);
#endif

    // The input that was added last gives a category's code. Levels says what `labels` holds.
    void take_as_code(const uint32_t *labels);

    // `observed` measures the true value (the reference) of that output, and may be null.
    void add_output(const Output &output, sensor::Sensor *observed, uint32_t max_age_ms);

    void update() override;

#ifdef USE_KRIGLET_LEARNING
    // Corrects the drift, from `observed` and from learn(). Any of the entities may be null.
    void set_learning(sensor::Sensor *offset, sensor::Sensor *gain, sensor::Sensor *age);
#ifdef USE_KRIGLET_CLOCK
    void set_learning_clock(const LocalClock *clock) { now_ = [clock] { return clock->now(); }; }
#endif
    // Takes the true value at the present inputs.
    void learn(double reference);
    // Forgets every reference.
    void reset();
    void on_shutdown() override { stored_.save_for_shutdown(); }
#endif

protected:
    struct Target {
        Output output;
        Reading *observed;
    };

    kg::Model &model() override { return regressor_; }
    void started() override;

    Reading *follow(sensor::Sensor *source, uint32_t max_age_ms);
    void update_soon();
    uint32_t count_values();

    TimedRegressor regressor_;
    std::vector<std::function<double()>> inputs_;
    std::vector<Target> targets_;
    uint32_t values_at_update_ = 0;  // How many inputs and references the last update had.

#ifdef USE_KRIGLET_LEARNING
    void learn_now(double reference, bool is_action);

    std::function<int64_t()> now_;  // Empty on a node with no clock.
    sensor::Sensor *offset_ = nullptr, *gain_ = nullptr, *age_ = nullptr;
    StoredCorrection stored_;
    bool learns_ = false, has_new_reference_ = false;
#endif
};

#ifdef USE_KRIGLET_LEARNING
template <typename... Ts>
class LearnAction : public Action<Ts...> {
public:
    explicit LearnAction(RegressorComponent *model) : model_(model) {}
    TEMPLATABLE_VALUE(float, value)
    void play(const Ts &...x) override { model_->learn(this->value_.value(x...)); }

protected:
    RegressorComponent *model_;
};

template <typename... Ts>
class ResetAction : public Action<Ts...> {
public:
    explicit ResetAction(RegressorComponent *model) : model_(model) {}
    void play(const Ts &...) override { model_->reset(); }

protected:
    RegressorComponent *model_;
};
#endif

}  // namespace esphome::kriglet
