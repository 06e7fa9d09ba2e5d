// Gathers each sensor's (feed's) readings into a tally for the present time step. When the step
// ends, the model observes them, the next forecast is published, and the state is saved to flash. A
// node that exchanges readings with others also keeps its last few steps in a table, the ledger.
#include "kriglet_forecaster.h"

#ifdef USE_KRIGLET_CLOCK
#include <algorithm>
#include <cmath>
#include <utility>

#include "esphome/core/hal.h"
#include "esphome/core/log.h"

namespace esphome::kriglet {

static const char *const TAG = "kriglet";
static const int64_t HOUR = 3600, DAY = 86400;
// The first limits flash wear, and the second how long late readings may delay a forecast.
static const int64_t SECONDS_BETWEEN_SAVES = 15 * 60, LONGEST_WAIT_SECONDS = 5 * 60;
static const uint32_t FIRST_READING_MS = 10000;  // What a sensor may need after waking.
static const double MIN_SHARE = 0.25;          // A count must cover this much of a step.

void ForecasterComponent::set_clock(const LocalClock *clock, int32_t step, int32_t phase)
{
    clock_ = clock;
    length_ = step;
    phase_ = phase;
}

void ForecasterComponent::add_feed(uint32_t index, sensor::Sensor *source, bool is_counter,
                                   uint32_t max_age_ms)
{
    const size_t at = feeds_.size();
    feeds_.push_back({{0, 0, 0, 0, index}, {}, NAN, is_counter, max_age_ms != 0});
    feeds_[at].reading.follow(source, max_age_ms);
    source->add_on_state_callback([this, at](float value) {
        feeds_[at].reading.renew();
        take(feeds_[at], value);
        update();
    });
}

void ForecasterComponent::started()
{
    ledger_.resize(exchanges() ? feeds_.size() : 0);
    keep_checkpoint();
    restore();
    has_started_ = true;
    started_ms_ = millis();
}

void ForecasterComponent::model_changed()
{
    keep_checkpoint();
    is_published_ = is_replayed_ = lacks_readings_ = false;
    update();
}

// Adds a sensor's new value to its tally. Counters (running totals) are read in update() instead,
// since some publish nothing while their total stands still.
void ForecasterComponent::take(Feed &feed, double value)
{
    const int64_t now = has_started_ ? clock_->now() : 0;
    if (feed.is_counter) {
        return;
    }
    if (!now) {  // After a deep sleep, the only reading may come before the time does.
        feed.early = takes_counts() && !std::isnan(feed.early) ? feed.early + value : value;
        return;
    }
    take_early(feed);
    if (takes_counts()) {
        report(feed.tally, now, value);
    } else if (std::isfinite(value) && reach(now)) {
        feed.tally.sum += value;
        feed.tally.weight++;
        is_saved_ = false;
    }
}

void ForecasterComponent::take_early(Feed &feed)  // Takes a value that came before the clock.
{
    if (!std::isnan(feed.early)) {
        take(feed, std::exchange(feed.early, NAN));
    }
}

// Events since the last report go to the step that holds the middle of that time. After a gap of
// 1.5 steps or a counter's reset, the time is left out, and the step counts as shorter.
void ForecasterComponent::report(Tally &tally, int64_t now, double events)
{
    const int64_t seconds = now - tally.reported;
    const bool is_valid = tally.reported && seconds >= 0 && 2 * seconds <= 3 * int64_t{length_} &&
                          events >= 0 && std::isfinite(events);
    if (is_valid && reach(now - (seconds + 1) / 2)) {
        tally.sum += events;
        tally.weight += static_cast<double>(seconds);
    }
    tally.reported = now;
    is_saved_ = false;
}

// Opens the step that holds `time`, closing the present one. False if that step is already over.
bool ForecasterComponent::reach(int64_t time)
{
    if (time >= step_.end || time < step_.start - 2 * int64_t{length_}) {  // or a clock set back
        close();
        open(time);
    }
    return time >= step_.start;
}

int64_t ForecasterComponent::wait_seconds() const
{
    return std::min<int64_t>(length_ / 4, LONGEST_WAIT_SECONDS);
}

// Whether every count that belongs to the step has come in, or has been waited for long enough.
bool ForecasterComponent::has_settled(int64_t now) const
{
    const bool is_awaited = std::any_of(feeds_.begin(), feeds_.end(), [this](const Feed &feed) {
        return feed.tally.reported && feed.tally.reported < step_.end &&
               feed.tally.reported > step_.start - length_;
    });
    const bool has_waited = now >= step_.end + wait_seconds();
    return !is_awaited || (has_waited && millis() - started_ms_ > FIRST_READING_MS);
}

void ForecasterComponent::open(int64_t time)  // Begins the step that holds `time`.
{
    const int64_t local = clock_->local(time);
    step_.local_start = local - (local - phase_) % length_;
    step_.start = time - (local - step_.local_start);
    step_.end = step_.start + length_;
    if (length_ > HOUR) {  // Clocks may change within it.
        const int64_t shift = clock_->local(step_.end) - step_.end - (local - time);
        step_.end -= step_.end - shift > time ? shift : 0;
    }
    for (Feed &feed : feeds_) {
        feed.tally.sum = feed.tally.weight = 0;
    }
    is_published_ = is_saved_ = is_sent_ = false;
    // Realign the ledger if the clock jumped on, or back by a day or more, as close() has it.
    const int64_t behind = ledger_.last() + 1 - number_of(step_.local_start);
    if (exchanges() && (behind < 0 || (behind - 1) * length_ >= DAY)) {
        move_ledger(number_of(step_.local_start) - 1);
    }
}

ForecasterComponent::Observation ForecasterComponent::observation_of(Feed &feed) const
{
    const Tally &tally = feed.tally;
    if (takes_counts()) {
        const double share = tally.weight / length_;  // the part of the step that was counted
        return {share >= MIN_SHARE ? tally.sum : NAN, share};
    }
    const double held = feed.holds_values ? feed.reading.value() : NAN;  // the last value
    return {tally.weight ? tally.sum / tally.weight : held, 1};
}

void ForecasterComponent::close()  // Ends the present step, and has the model observe it.
{
    // When clocks go back, an hour comes again. The model has had it.
    const int64_t since = step_.local_start - step_.last_observed;
    if (!step_.end || (since <= 0 && since > -DAY)) {
        return;
    }
    step_.last_observed = step_.local_start;
    close_known();
    std::vector<Observation> row;
    for (Feed &feed : feeds_) {
        row.push_back(observation_of(feed));
    }
    if (!exchanges()) {
        return observe_step(static_cast<double>(step_.local_start), row, true);
    }
    move_ledger(number_of(step_.local_start));
    for (size_t i = 0; i < row.size(); i++) {
        ledger_.enter(ledger_.last(), i, {float(row[i].value), float(row[i].share)});
    }
    replay(ledger_.last(), true);
}

// Gives the model a step's readings. publishes: also publish their z-scores, alarms and doubts.
void ForecasterComponent::observe_step(double time, const std::vector<Observation> &row,
                                       bool publishes)
{
    give_known(time);
    // A surprise is measured against the forecast from before any reading of the step.
    for (const Output &output : outputs_) {
        for (size_t i = 0; i < feeds_.size(); i++) {
            if (publishes && feeds_[i].tally.sensor == output.index) {
                const kg::Prediction expected = forecast(time, output.index, row[i].share);
                output.publish_surprise(expected.surprise(row[i].value));
            }
        }
    }
    for (size_t i = 0; i < feeds_.size(); i++) {
        const uint32_t sensor = static_cast<uint32_t>(feeds_[i].tally.sensor);
        const int status = observe(time, row[i].value, sensor, row[i].share);  // NaN is refused.
        lacks_readings_ = lacks_readings_ && status < 0;
        for (const Output &output : outputs_) {
            if (publishes && output.index == sensor && output.alarm) {
                output.alarm->publish_state(kg::Forecaster::is_alarm(status));
            }
            if (publishes && output.index == sensor && output.doubted && status >= 0) {
                output.doubted->publish_state(status & (KG_NETWORK_DOUBTED | KG_NETWORK_STUCK));
            }
        }
    }
}

void ForecasterComponent::update()  // Polls counters, ends a due step, and publishes a forecast.
{
    const int64_t now = has_started_ ? clock_->now() : 0;
    if (!now) {
        return;
    }
    for (Feed &feed : feeds_) {
        take_early(feed);
        const double total = feed.reading.value();
        if (feed.is_counter && !std::isnan(total)) {
            report(feed.tally, now, total - feed.tally.total);
            feed.tally.total = total;
        }
    }
    if (now < step_.end || has_settled(now)) {
        reach(now);
    }
    if (is_published_ || now >= step_.end) {
        return;
    }
    if (std::abs(now - saved_at_) >= SECONDS_BETWEEN_SAVES && !is_sent_) {
        save();
    }
    send();
    if (awaits_neighbours(now)) {
        return;
    }
    if (exchanges() && !is_replayed_) {
        replay(ledger_.last(), false);
    }
    is_published_ = true;
    const double time = static_cast<double>(step_.local_start + int64_t{ahead_ - 1} * length_);
    expect_known(time);
    for (const Output &output : outputs_) {
        output.publish(lacks_readings_ ? kg::Prediction() : forecast(time, output.index, 1));
    }
}

// The bytes to save: the step, the tallies, any ledger, and the model's state before it; or none.
std::vector<uint8_t> ForecasterComponent::record()
{
    std::vector<uint8_t> bytes;
    const auto append = [&bytes](const void *part, size_t size) {
        const uint8_t *first = static_cast<const uint8_t *>(part);
        bytes.insert(bytes.end(), first, first + size);
    };
    if (const void *state = checkpoint_.empty() ? forecaster().save() : checkpoint_.data()) {
        append(&step_, sizeof step_);
        for (const Feed &feed : feeds_) {
            append(&feed.tally, sizeof feed.tally);
        }
        if (exchanges()) {
            const int64_t last = ledger_.last();
            append(&last, sizeof last);
            append(ledger_.entries().data(), ledger_.entries().size() * sizeof(Entry));
        }
        append(state, forecaster().state_bytes());
    }
    return bytes;
}

void ForecasterComponent::save()
{
    if (is_saved_ || !journal_area_.read) {
        return;
    }
    const std::vector<uint8_t> bytes = record();
    saved_at_ = clock_->now();
    is_saved_ = !bytes.empty() && journal(bytes.size()).save(bytes);
    if (!is_saved_) {
        ESP_LOGW(TAG, "%s: the state could not be saved", action_);
    }
}

void ForecasterComponent::restore()  // Reads back what record() wrote.
{
    const std::vector<uint8_t> bytes = journal(record().size()).load();
    const size_t before_state = bytes.size() - forecaster().state_bytes();
    if (bytes.empty() || !forecaster().restore(&bytes[before_state], forecaster().state_bytes())) {
        ESP_LOGI(TAG, "%s: no saved state; starting afresh", action_);
        return;
    }
    memcpy(&step_, bytes.data(), sizeof step_);
    lacks_readings_ = lacks_readings_ && !step_.last_observed;
    const uint8_t *tallies = &bytes[sizeof step_], *ledger = tallies + feeds_.size() * sizeof(Tally);
    int64_t last = 0;
    if (exchanges()) {
        memcpy(&last, ledger, sizeof last);
        ledger_.move_to(last);
        keep_checkpoint();
    }
    for (size_t i = 0; i < feeds_.size(); i++) {
        Tally tally;
        memcpy(&tally, tallies + i * sizeof tally, sizeof tally);
        if (tally.sensor != feeds_[i].tally.sensor) {
            continue;
        }
        feeds_[i].tally = tally;
        for (int64_t row = 0; exchanges() && row < Ledger::ROWS; row++) {
            Entry entry;
            memcpy(&entry, ledger + sizeof last + (row * feeds_.size() + i) * sizeof entry, sizeof entry);
            ledger_.enter(ledger_.first() + row, i, entry);
        }
    }
    saved_at_ = step_.start;
}

}  // namespace esphome::kriglet
#endif
