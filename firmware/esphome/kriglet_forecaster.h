// ESPHome components that forecast sensors' counts, or their measurements (spacetime). Each gathers
// readings over a time step, gives them to the model at its end, and publishes the next forecast.
//
// Neighbours' steps may come late and in any order. So a node that exchanges them keeps the latest
// steps in a ledger, and the model's state from before those, and replays them after each change.
#pragma once

#include <vector>

#include "KrigletForecaster.h"
#include "kriglet_area.h"
#include "kriglet_clock.h"
#include "kriglet_component.h"
#include "kriglet_ledger.h"

#ifdef USE_KRIGLET_CLOCK
namespace esphome::kriglet {

class ForecasterComponent : public KrigletComponent {
public:
    // Steps last `step` seconds, and start `phase` seconds after a multiple of that, local time.
    void set_clock(const LocalClock *clock, int32_t step, int32_t phase);

    // In the order of the model's sensors. A counter gives a running total. Any other sensor gives
    // the events since its last value (counts), or a measurement (spacetime).
    void add_feed(uint32_t index, sensor::Sensor *source, bool is_counter, uint32_t max_age_ms);
    void add_neighbour(uint32_t index, sensor::Sensor *words, uint32_t key);
    // Sends the last added feed's finished steps, through a sensor for each float of a message.
    void send_last_feed(const std::vector<sensor::Sensor *> &words, uint32_t key);
    // In the order of the model's inputs: the present value, and that for the step which is
    // forecast. Either may be NULL.
    void add_known(sensor::Sensor *now, sensor::Sensor *later, uint32_t max_age_ms);
    // Forecast this many steps past the last one that has ended.
    void set_ahead(int32_t steps) { ahead_ = steps; }
    // An untrained model publishes no forecast before its first reading.
    void set_untrained() { lacks_readings_ = true; }
    void add_output(const Output &output) { outputs_.push_back(output); }

    void update() override;
    void on_shutdown() override { save(); }

protected:
    // These two are saved byte for byte, so a change needs another version in journal().
    // Times are Unix time, unless they say otherwise.
    struct Step {
        int64_t local_start, start, end;  // `end` is 0 until one is open.
        int64_t last_observed;            // The local start of the last step that the model took.
    };
    struct Tally {  // What one sensor has given in the present step.
        double sum, weight;  // Events and their seconds; or readings and their number.
        double total;        // A counter's running total at `reported`.
        int64_t reported;    // The time of the last count, or 0 if there has been none.
        int64_t sensor;  // Its index in the model.
    };
    struct Feed {  // One of the model's sensors that this node reads or receives.
        Tally tally;
        Reading reading;
        double early;  // What it gave before the clock was set, or NaN.
        bool is_counter, holds_values;  // The latter: a step with no value takes the last one.
    };
    struct Observation {
        double value, share;  // NaN if there is none; and the part of the step that it covers.
    };
    struct Known {  // An input that is known in advance.
        Reading now, later;
        double sum = 0, count = 0;  // Of the present step's values.
        bool has_forecast = false;
    };
    struct KnownStep {  // The known inputs' values in one finished step.
        int64_t local_start;
        std::vector<double> values;
    };
    struct Sender {  // A feed whose readings go to other nodes. `key` seeds the messages' CRC.
        size_t feed;
        std::vector<sensor::Sensor *> words;
        uint32_t key;
    };
    struct Neighbour {  // A feed whose readings come from another node.
        size_t feed;
        Listener listener;
        int64_t last_heard;  // The last step that it has been heard to finish.
    };

    virtual kg::Forecaster &forecaster() = 0;
    virtual bool takes_counts() const = 0;
    virtual int observe(double time, double value, uint32_t sensor, double share) = 0;
    virtual kg::Prediction forecast(double time, uint32_t sensor, double share) = 0;

    kg::Model &model() override { return forecaster(); }
    void started() override;
    void model_changed() override;

    void take(Feed &feed, double value);
    void take_early(Feed &feed);
    void report(Tally &tally, int64_t now, double events);
    bool reach(int64_t time);
    bool has_settled(int64_t now) const;
    void open(int64_t time);
    void close();
    int64_t wait_seconds() const;
    Observation observation_of(Feed &feed) const;
    void observe_step(double time, const std::vector<Observation> &row, bool publishes);

    // In kriglet_known.cpp.
    void close_known();
    void give_known(double time);
    void expect_known(double time);

    // In kriglet_exchange.cpp.
    bool exchanges() const { return !senders_.empty() || !neighbours_.empty(); }
    int64_t number_of(int64_t local_start) const { return (local_start - phase_) / length_; }
    void hear(Neighbour &neighbour, float word);
    bool awaits_neighbours(int64_t now) const;
    void send();
    void keep_checkpoint();
    void move_ledger(int64_t last);
    void replay(int64_t until, bool publishes);

    Journal journal(size_t bytes) const { return {journal_area_, uint32_t(bytes), 1u + exchanges()}; }
    std::vector<uint8_t> record();
    void save();
    void restore();

    const LocalClock *clock_ = nullptr;
    int32_t length_ = 1, phase_ = 0, ahead_ = 1;  // as set_clock() and set_ahead() give them
    std::vector<Known> known_;
    std::vector<KnownStep> known_steps_;  // The latest, for the ledger to replay.
    std::vector<Feed> feeds_;
    std::vector<Output> outputs_;
    std::vector<Sender> senders_;
    std::vector<Neighbour> neighbours_;
    Ledger ledger_;
    std::vector<uint8_t> checkpoint_;  // The model's saved state from before the ledger's steps.
    Step step_{};
    int64_t saved_at_ = 0;
    uint32_t started_ms_ = 0;
    bool has_started_ = false, is_published_ = false, is_saved_ = true;
    bool is_sent_ = false, is_replayed_ = false, lacks_readings_ = false;
};

class CountsComponent : public ForecasterComponent {
public:
    CountsComponent(const uint32_t *words, uint32_t count, uint32_t signature, double exposure)
        : counts_({words, count, signature}, exposure)
    {
    }

protected:
    kg::Forecaster &forecaster() override { return counts_; }
    bool takes_counts() const override { return true; }

    int observe(double time, double value, uint32_t sensor, double share) override
    {
        return counts_.observe(time, value, sensor, share);
    }

    kg::Prediction forecast(double time, uint32_t sensor, double share) override
    {
        return counts_.forecast(time, sensor, share);
    }

    kg::Counts counts_;
};

class SpaceTimeComponent : public ForecasterComponent {
public:
    SpaceTimeComponent(const uint32_t *words, uint32_t count, uint32_t signature, double least,
                       double most)
        : spacetime_({words, count, signature}, least, most)
    {
    }

protected:
    kg::Forecaster &forecaster() override { return spacetime_; }
    bool takes_counts() const override { return false; }

    int observe(double time, double value, uint32_t sensor, double) override
    {
        return spacetime_.observe(time, value, sensor);
    }

    kg::Prediction forecast(double time, uint32_t sensor, double) override
    {
        return spacetime_.forecast(time, sensor);
    }

    kg::SpaceTime spacetime_;
};

}  // namespace esphome::kriglet
#endif
