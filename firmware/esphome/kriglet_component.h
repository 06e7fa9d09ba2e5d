// The base of kriglet's ESPHome components: flash for a model that is pushed (uploaded without a
// rebuild), an API action that carries the serial protocol's frames, and the entities to publish.
#pragma once

#include <string>

#include "KrigletModel.h"
#include "esphome/components/binary_sensor/binary_sensor.h"
#include "esphome/components/sensor/sensor.h"
#include "esphome/core/component.h"
#include "esphome/core/defines.h"

namespace esphome::kriglet {

inline void publish_to(sensor::Sensor *entity, double value)
{
    if (entity) {
        entity->publish_state(static_cast<float>(value));
    }
}

// The entities for one of a model's outputs. Any may be missing.
struct Output {
    sensor::Sensor *mean = nullptr, *std = nullptr, *low = nullptr, *high = nullptr;
    sensor::Sensor *surprise = nullptr;  // (reading - mean) / std
    binary_sensor::BinarySensor *outside = nullptr, *doubted = nullptr, *alarm = nullptr;
    uint32_t index = 0;

    // A prediction with no answer makes the entities unknown.
    void publish(const kg::Prediction &prediction) const;
    void publish_surprise(double deviations) const { publish_to(surprise, deviations); }
};

// A sensor's latest value, as long as it is not too old.
class Reading {
public:
    // max_age_ms: 0 if a value lasts for ever. With no `source`, only the age is kept.
    void follow(sensor::Sensor *source, uint32_t max_age_ms);
    void renew();  // Call when a value arrives: its age starts again from 0.

    // Call one of these at least every few weeks, before millis() wraps round.
    bool is_stale();
    double value();  // NaN if there is none.

private:
    sensor::Sensor *source_ = nullptr;
    uint32_t max_age_ms_ = 0, renewed_ms_ = 0;
    bool is_stale_ = false;
};

class KrigletComponent : public PollingComponent {
public:
    void set_action(const char *name) { action_ = name; }

    // `reserved` is an array in an ESP8266's image. Other platforms share one area, from `offset`.
    void set_flash(const uint32_t *reserved, uint32_t offset, uint32_t push_bytes,
                   uint32_t journal_bytes);

    void setup() override;
    void dump_config() override;
    float get_setup_priority() const override { return setup_priority::LATE; }

    // Takes a frame in Base64, and returns the reply in Base64.
    std::string exchange(const std::string &request);

protected:
    virtual kg::Model &model() = 0;
    virtual void started() = 0;  // Called at the end of setup().
    virtual void model_changed() { update(); }

    kg_flash pushes_{}, journal_area_{};  // for pushed models, and for a forecaster's saved state
    const char *action_ = "";
    bool lacks_flash_ = false;
};

}  // namespace esphome::kriglet
