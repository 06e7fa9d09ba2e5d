// Runs a regression model in ESPHome: reads its inputs from entities and the clock, and publishes a
// prediction when one changes. It may learn a drift correction from reference (true) readings.
#include "kriglet_regressor.h"

#include <cmath>
#include <utility>

#include "esphome/core/log.h"

namespace esphome::kriglet {

static const char *const TAG = "kriglet";

// Deferred, so that sensors which one driver reads together make one prediction, and not one each.
void RegressorComponent::update_soon()
{
    if (is_ready()) {
        defer("update", [this] { update(); });
    }
}

Reading *RegressorComponent::follow(sensor::Sensor *source, uint32_t max_age_ms)
{
    Reading *reading = new Reading;
    reading->follow(source, max_age_ms);
    source->add_on_state_callback([this, reading](float) {
        reading->renew();
        update_soon();
    });
    return reading;
}

void RegressorComponent::add_sensor(sensor::Sensor *source, uint32_t max_age_ms)
{
    inputs_.emplace_back([reading = follow(source, max_age_ms)] { return reading->value(); });
}

void RegressorComponent::add_constant(double value)
{
    inputs_.emplace_back([value] { return value; });
}

void RegressorComponent::add_binary_sensor(binary_sensor::BinarySensor *source,
                                           const uint32_t *labels)
{
    source->add_on_state_callback([this](bool) { update_soon(); });
    inputs_.emplace_back([source, labels] {
        return Levels(labels).of_text(!source->has_state() ? "" : source->state ? "on" : "off");
    });
}

#ifdef USE_SELECT
void RegressorComponent::add_select(select::Select *source, const uint32_t *labels)
{
    source->add_on_state_callback([this](size_t) { update_soon(); });
    inputs_.emplace_back(
        [source, labels] { return Levels(labels).of_text(source->current_option().str()); });
}
#endif

#ifdef USE_TEXT_SENSOR
void RegressorComponent::add_text_sensor(text_sensor::TextSensor *source, const uint32_t *labels,
                                         uint32_t max_age_ms)
{
    Reading *reading = new Reading;
    reading->follow(nullptr, max_age_ms);
    source->add_on_state_callback([this, reading](const std::string &) {
        reading->renew();
        update_soon();
    });
    inputs_.emplace_back([source, labels, reading] {
        return reading->is_stale() ? NAN : Levels(labels).of_text(source->get_state());
    });
}
#endif

void RegressorComponent::take_as_code(const uint32_t *labels)
{
    inputs_.back() = [code = inputs_.back(), labels] { return Levels(labels).of_number(code()); };
}

#ifdef USE_KRIGLET_CLOCK
static double part_of(ClockPart part, int64_t utc, int64_t local)
{
    const ESPTime date = ESPTime::from_epoch_utc(static_cast<time_t>(local));
    const int32_t second = static_cast<int32_t>(local % 86400);
    switch (part) {
    case ClockPart::HOUR: return date.hour;
    case ClockPart::HOUR_OF_DAY: return second / 3600.0;
    case ClockPart::MINUTE_OF_DAY: return second / 60;
    case ClockPart::SECOND_OF_DAY: return second;
    case ClockPart::WEEKDAY: return (date.day_of_week + 5) % 7;  // ESPHome's Sunday is 1.
    case ClockPart::DAY_OF_YEAR: return date.day_of_year;
    case ClockPart::MONTH: return date.month;
    case ClockPart::UNIX_TIME: return static_cast<double>(utc);
    default: return static_cast<double>(local);
    }
}

void RegressorComponent::add_clock(const LocalClock *clock, int part)
{
    inputs_.emplace_back([clock, part]() -> double {
        const int64_t utc = clock->now();
        return utc ? part_of(static_cast<ClockPart>(part), utc, clock->local(utc)) : NAN;
    });
}
#endif

void RegressorComponent::add_output(const Output &output, sensor::Sensor *observed,
                                    uint32_t max_age_ms)
{
    targets_.push_back({output, observed ? follow(observed, max_age_ms) : nullptr});
#ifdef USE_KRIGLET_LEARNING
    if (observed) {
        observed->add_on_state_callback([this](float) { has_new_reference_ = true; });
    }
#endif
}

uint32_t RegressorComponent::count_values()  // How many inputs and references are known now.
{
    uint32_t count = 0;
    for (const auto &input : inputs_) {
        count += !std::isnan(input());
    }
    for (const Target &target : targets_) {
        count += target.observed && !std::isnan(target.observed->value());
    }
    return count;
}

// No event says that a value has gone stale or that the clock was set, so it polls each second.
void RegressorComponent::started()
{
#ifdef USE_KRIGLET_LEARNING
    if (learns_) {
        stored_.restore(action_, regressor_);
        set_interval("save", 60000, [this] { stored_.save_if_due(now_ ? now_() : 0); });
    }
#endif
    set_interval("watch", 1000, [this] {
        if (count_values() != values_at_update_) {
            update();
        }
    });
    defer("update", [this] { update(); });
}

void RegressorComponent::update()
{
    double values[KG_FIELD_MAX_INPUTS];
    values_at_update_ = count_values();
    for (size_t i = 0; i < inputs_.size(); i++) {
        values[i] = inputs_[i]();
    }
#ifdef USE_KRIGLET_LEARNING
    if (learns_ && now_) {
        regressor_.set_time(now_());
    }
#endif
    for (const Target &target : targets_) {
        const kg::Prediction prediction = regressor_.predict_from(values, target.output.index);
        if (prediction.status < 0 && prediction.status != KG_ERROR_ARGUMENT) {
            ESP_LOGE(TAG, "%s: no prediction: error %d", action_, prediction.status);
        }
        target.output.publish(prediction);
        if (target.observed) {
            target.output.publish_surprise(prediction.surprise(target.observed->value()));
        }
#ifdef USE_KRIGLET_LEARNING
        // A reference that comes before the inputs waits for them, as long as it is not stale.
        if (learns_ && prediction && std::exchange(has_new_reference_, false)) {
            learn_now(target.observed->value(), false);
        }
#endif
    }
#ifdef USE_KRIGLET_LEARNING
    if (learns_) {
        publish_to(offset_, regressor_.offset());
        publish_to(gain_, regressor_.gain());
        publish_to(age_, regressor_.age() / 86400);  // in days
    }
#endif
}

#ifdef USE_KRIGLET_LEARNING
void RegressorComponent::set_learning(sensor::Sensor *offset, sensor::Sensor *gain,
                                      sensor::Sensor *age)
{
    learns_ = true;
    offset_ = offset;
    gain_ = gain;
    age_ = age;
}

void RegressorComponent::learn_now(double reference, bool is_action)
{
    if (regressor_.learn(reference) == KG_OK) {
        stored_.mark_changed(regressor_, is_action);
        stored_.save_if_due(now_ ? now_() : 0);
    } else if (is_action) {
        ESP_LOGW(TAG, "%s: nothing was learnt: the value or an input is unknown", action_);
    }
}

// learn() and reset() are deferred, since an automation may call them in the middle of an update.
void RegressorComponent::learn(double reference)
{
    defer([this, reference] {
        if (learns_) {
            update();
            learn_now(reference, true);
            update();
        }
    });
}

void RegressorComponent::reset()
{
    defer([this] {
        if (learns_) {
            regressor_.reset();
            stored_.mark_changed(regressor_, true);
            stored_.save_if_due(now_ ? now_() : 0);
            update();
        }
    });
}
#endif

}  // namespace esphome::kriglet
