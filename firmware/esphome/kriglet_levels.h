// Looks up the labels (levels) of a categorical input. They stay in flash: there may be thousands.
#pragma once

#include <cstdint>
#include <string>

namespace esphome::kriglet {

class Levels {
public:
    // words: each label and a zero byte, then another zero; the lowest byte of a word is first.
    explicit Levels(const uint32_t *words) : words_(words) {}

    // The level's number from 1, by the rules of `kriglet predict`: 0 if training never saw it.
    // NaN if the text says that there is no state.
    double of_text(const std::string &text) const;
    double of_number(double code) const;  // The same, for a label that is a number.

private:
    char at(uint32_t byte) const { return static_cast<char>(words_[byte / 4] >> 8 * (byte % 4)); }

    const volatile uint32_t *words_;  // A narrower load from flash would crash an ESP8266.
};

}  // namespace esphome::kriglet
