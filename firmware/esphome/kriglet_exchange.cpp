// Exchanges sensors' readings with other nodes, in messages of floats (words). A reading may come
// late, so the last few time steps are kept in a table (the ledger), and replayed on a checkpoint:
// the model's state from before them. A feed is a sensor that this node reads or receives.
#include "kriglet_forecaster.h"

#ifdef USE_KRIGLET_CLOCK
#include <algorithm>

#include "esphome/core/log.h"

namespace esphome::kriglet {

static const char *const TAG = "kriglet";

void ForecasterComponent::add_neighbour(uint32_t index, sensor::Sensor *words, uint32_t key)
{
    const size_t at = neighbours_.size();
    neighbours_.push_back({feeds_.size(), Listener(key), 0});
    feeds_.push_back({{0, 0, 0, 0, index}, {}, NAN, false, false});
    words->add_on_state_callback([this, at](float word) { hear(neighbours_[at], word); });
}

void ForecasterComponent::send_last_feed(const std::vector<sensor::Sensor *> &words, uint32_t key)
{
    senders_.push_back({feeds_.size() - 1, words, key});
}

// Takes one received word. If it ends a message, that message's readings go into the ledger.
void ForecasterComponent::hear(Neighbour &neighbour, float word)
{
    const int64_t now = has_started_ ? clock_->now() : 0;
    Message message;
    if (!neighbour.listener.take(word, number_of(clock_->local(now)), &message)) {
        if (neighbour.listener.is_out_of_sync() && !std::isnan(word)) {
            ESP_LOGW(TAG, "%s: what input %d receives is not that sensor's steps. Check its provider, "
                          "and that the sender's model has the same names and step.",
                     action_, static_cast<int>(feeds_[neighbour.feed].tally.sensor) + 1);
        }
        return;
    }
    if (!now) {
        return;  // It will be sent again.
    }
    if (message.last > ledger_.last() + 1) {
        update();  // This node may have just woken, and be steps behind.
    }
    neighbour.last_heard = std::max(neighbour.last_heard, std::min(message.last, ledger_.last() + 1));
    for (int i = 0; i < Message::STEPS; i++) {
        const int64_t step = message.last + 1 - Message::STEPS + i;
        if (ledger_.enter(step, neighbour.feed, message.entries[i])) {
            is_saved_ = false;
            if (step <= ledger_.last()) {
                is_published_ = is_replayed_ = false;
            }
        }
    }
    update();
}

// Whether to wait a little for a neighbour that is one step behind, so that one forecast will do.
bool ForecasterComponent::awaits_neighbours(int64_t now) const
{
    const auto is_due = [this](const Neighbour &one) { return one.last_heard == ledger_.last() - 1; };
    return now < step_.start + wait_seconds() &&
           std::any_of(neighbours_.begin(), neighbours_.end(), is_due);
}

// Publishes each message once a step. The packet transport repeats it.
void ForecasterComponent::send()
{
    for (size_t at = 0; !is_sent_ && at < senders_.size(); at++) {
        const Sender &sender = senders_[at];
        const Message::Words words = ledger_.message(sender.feed).words(sender.key);
        for (size_t i = 0; i < words.size(); i++) {
            sender.words[i]->publish_state(words[i]);
        }
    }
    is_sent_ = true;
}

void ForecasterComponent::keep_checkpoint()
{
    const auto *state = static_cast<const uint8_t *>(exchanges() ? forecaster().save() : nullptr);
    checkpoint_.assign(state, state + (state ? forecaster().state_bytes() : 0));
}

// Makes `last` the ledger's last finished step. The steps that drop out go into the checkpoint.
void ForecasterComponent::move_ledger(int64_t last)
{
    const bool is_set_back = last < ledger_.last();
    replay(is_set_back ? ledger_.last() : std::min(last - Message::STEPS, ledger_.last() + 1), false);
    keep_checkpoint();
    ledger_.move_to(last);
    is_replayed_ = false;
}

// Gives the model the ledger's steps up to `until`. publishes: whether to publish its outputs.
void ForecasterComponent::replay(int64_t until, bool publishes)
{
    if (checkpoint_.empty() || !forecaster().restore(checkpoint_.data(), checkpoint_.size())) {
        return;  // The model did not open.
    }
    std::vector<Observation> row(feeds_.size());
    for (int64_t step = ledger_.first(); step <= until; step++) {
        for (size_t i = 0; i < row.size(); i++) {
            row[i] = {ledger_.at(step, i).value, ledger_.at(step, i).share};
        }
        observe_step(static_cast<double>(step * length_ + phase_), row, publishes && step == until);
    }
    is_replayed_ = until == ledger_.last();
}

}  // namespace esphome::kriglet
#endif
