// How the nodes of a network share readings: each sends its last few time steps as a message of
// floats, and files those that it hears in a table. An entry is a step's reading, and the share of
// the step for which the sensor worked. kriglet_ledger.h has the format.
#include "kriglet_ledger.h"

#include <algorithm>
#include <cstring>

#include "node/kg_store.h"

namespace esphome::kriglet {

static const int32_t WHOLE = 1 << 24;  // A float holds every whole number up to this.

// The low 24 bits of the CRC-32 of all words but the last. `crc` starts as the sender's key.
static float checksum(const Message::Words &words, uint32_t crc)
{
    for (int i = 0; i < Message::WORDS - 1; i++) {
        uint32_t bits = 0x7FC00000;  // for any NaN
        if (!std::isnan(words[i])) {
            memcpy(&bits, &words[i], sizeof bits);
        }
        crc = kg_crc32(crc, bits, 32);
    }
    return static_cast<float>(crc % WHOLE);
}

Message::Words Message::words(uint32_t key) const
{
    Words words = {static_cast<float>(last & (WHOLE - 1))};
    for (int i = 0; i < STEPS; i++) {
        words[1 + 2 * i] = entries[i].value;
        words[2 + 2 * i] = entries[i].share;
    }
    words.back() = checksum(words, key);
    return words;
}

// Slides a window over the stream, until its last word is the checksum of the others.
bool Listener::take(float word, int64_t near, Message *message)
{
    std::copy(words_.begin() + 1, words_.end(), words_.begin());
    words_.back() = word;
    if (!(words_[0] >= 0 && words_[0] < WHOLE) || word != checksum(words_, key_)) {
        unmatched_ += !std::isnan(word);  // A node sends NaN until it has a clock.
        return false;
    }
    unmatched_ = 0;
    // Only 24 bits of the step's number are sent: take the nearest such number to the step `near`.
    const int64_t ahead = static_cast<int32_t>(words_[0]) - near + WHOLE / 2;
    message->last = near + (ahead & (WHOLE - 1)) - WHOLE / 2;
    for (int i = 0; i < Message::STEPS; i++) {
        message->entries[i] = {words_[1 + 2 * i], words_[2 + 2 * i]};
    }
    return true;
}

bool Ledger::enter(int64_t step, size_t column, Entry entry)
{
    const bool is_news = step >= first() && step <= last_ + 1 && std::isfinite(entry.value) &&
                         entry.share > at(step, column).share;
    if (is_news) {
        entries_[index(step, column)] = entry;
    }
    return is_news;
}

// Drops the rows that have grown too old; or all, if the clock was set back.
void Ledger::move_to(int64_t last)
{
    const int64_t rows = last < last_ ? ROWS : std::min<int64_t>(last - last_, ROWS);
    entries_.erase(entries_.begin(), entries_.begin() + rows * columns_);
    entries_.resize(ROWS * columns_);
    last_ = last;
}

Message Ledger::message(size_t column) const
{
    Message message = {last_, {}};
    for (int i = 0; i < Message::STEPS; i++) {
        message.entries[i] = at(first() + i, column);
    }
    return message;
}

}  // namespace esphome::kriglet
