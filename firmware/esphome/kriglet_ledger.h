// A table of each sensor's readings in the latest time steps (Ledger), and the message in which a
// node sends its own readings to its neighbours.
//
// A reading is filed under the number of its step, so a duplicate or a late arrival changes
// nothing. Every message repeats the latest steps, so the next one makes up for one that is lost.
#pragma once

#include <array>
#include <cmath>
#include <cstdint>
#include <vector>

namespace esphome::kriglet {

// A step's count or mean, or NaN; and the share of the step's length that it covers.
struct Entry {
    float value = NAN, share = 0;
};

// On the wire, 32-bit floats: the low 24 bits of `last`; each entry's value and share, the oldest
// first; and the low 24 bits of the CRC-32 of those words, continued from a key. The key stands for
// the sensor and its steps, so a message about another, or in another format, does not pass.
struct Message {
    static constexpr int STEPS = 6, WORDS = 2 * STEPS + 2;
    using Words = std::array<float, WORDS>;

    Words words(uint32_t key) const;

    int64_t last;  // The number of the last entry's step.
    std::array<Entry, STEPS> entries;
};

// Finds the messages in a stream of words, from which any may be missing.
class Listener {
public:
    explicit Listener(uint32_t key) : key_(key) {}

    // Whether this word ends a message. `near` is a step within 2^23 of that message's.
    bool take(float word, int64_t near, Message *message);
    // True once in each long run of words that make no message.
    bool is_out_of_sync() const { return unmatched_ == 4 * Message::WORDS; }

private:
    Message::Words words_{};
    uint32_t key_, unmatched_ = 0;
};

// A column for each sensor. Its rows are the finished steps from first() to last(), and then the
// present one, which a neighbour may finish sooner.
class Ledger {
public:
    static constexpr int ROWS = Message::STEPS + 1;

    void resize(size_t columns) { entries_.assign(ROWS * (columns_ = columns), Entry()); }
    int64_t first() const { return last_ + 1 - Message::STEPS; }
    int64_t last() const { return last_; }
    const std::vector<Entry> &entries() const { return entries_; }  // row by row
    Entry at(int64_t step, size_t column) const { return entries_[index(step, column)]; }

    // Whether that changed anything. Of two readings for a step, the one that covers more stays.
    bool enter(int64_t step, size_t column, Entry entry);
    void move_to(int64_t last);
    Message message(size_t column) const;

private:
    size_t index(int64_t step, size_t column) const { return (step - first()) * columns_ + column; }

    std::vector<Entry> entries_;
    size_t columns_ = 0;
    int64_t last_ = 0;
};

}  // namespace esphome::kriglet
