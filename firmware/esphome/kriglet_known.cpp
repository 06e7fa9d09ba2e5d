// Gives a forecaster its known inputs: covariates, such as the weather, that are known in advance.
// Each has a sensor for its present value (`now`), and perhaps one for its forecast (`later`).
#include "kriglet_forecaster.h"

#ifdef USE_KRIGLET_CLOCK
#include <cmath>

namespace esphome::kriglet {

void ForecasterComponent::add_known(sensor::Sensor *now, sensor::Sensor *later, uint32_t max_age_ms)
{
    const size_t at = known_.size();
    known_.emplace_back();
    known_[at].now.follow(now, max_age_ms);
    known_[at].later.follow(later, max_age_ms);
    known_[at].has_forecast = later != nullptr;
    if (now) {
        now->add_on_state_callback([this, at](float value) {
            known_[at].now.renew();
            update();  // First end any step that is due, since this value belongs to the next.
            if (std::isfinite(value)) {
                known_[at].sum += value;
                known_[at].count++;
            }
        });
    }
    if (later) {
        later->add_on_state_callback([this, at](float) { known_[at].later.renew(); });
    }
}

// Stores the ending step's inputs: each one's mean over the step, or else its last value.
void ForecasterComponent::close_known()
{
    if (known_.empty()) {
        return;
    }
    if (known_steps_.size() > Ledger::ROWS) {
        known_steps_.erase(known_steps_.begin());
    }
    known_steps_.push_back({step_.local_start, {}});
    for (Known &one : known_) {
        known_steps_.back().values.push_back(one.count ? one.sum / one.count : one.now.value());
        one.sum = one.count = 0;
    }
}

void ForecasterComponent::give_known(double time)  // Sets that step's stored inputs.
{
    for (const KnownStep &step : known_steps_) {
        if (static_cast<double>(step.local_start) == time) {
            forecaster().set_inputs(time, step.values.data(), step.values.size());
        }
    }
}

// Sets the inputs of the step to forecast. With no `later`, `now` serves for one step ahead only.
void ForecasterComponent::expect_known(double time)
{
    std::vector<double> values;
    for (Known &one : known_) {
        values.push_back(one.has_forecast ? one.later.value() : ahead_ == 1 ? one.now.value() : NAN);
    }
    if (!values.empty()) {
        forecaster().expect_inputs(time, values.data(), values.size());
    }
}

}  // namespace esphome::kriglet
#endif
