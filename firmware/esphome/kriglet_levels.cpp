// Turns a categorical input's text or numeric code into the number of its level, counted from 1. An
// exact label wins, then the only one in another case. 0 is an unseen level, and NaN no value.
#include "kriglet_levels.h"

#include <cctype>
#include <cmath>
#include <cstdio>
#include <cstring>

#include "esphome/core/helpers.h"

namespace esphome::kriglet {

// As in trainer/surfaces/levels.py: trimmed, and a whole number without its ".0" or ".00".
static std::string label_of(const std::string &text)
{
    std::string label;
    bool follows_space = false;
    for (const unsigned char letter : text) {
        if (!isspace(letter)) {
            label.append(follows_space && !label.empty(), ' ').push_back(letter);
        }
        follows_space = isspace(letter);
    }
    const char *start = label.c_str() + (label[0] == '-');
    const char *end = start + strspn(start, "0123456789");
    if (end > start && (*end == '.' || *end == ',') &&
        (!strcmp(end + 1, "0") || !strcmp(end + 1, "00"))) {
        label.resize(end - label.c_str());
    }
    return label;
}

double Levels::of_text(const std::string &text) const
{
    const std::string wanted = label_of(text);
    uint32_t alike = 0, alike_count = 0;
    for (uint32_t byte = 0, number = 1; at(byte); byte++, number++) {
        std::string label;
        while (const char letter = at(byte)) {
            label.push_back(letter);
            byte++;
        }
        if (label == wanted) {
            return number;
        }
        if (str_equals_case_insensitive(label, wanted)) {
            alike = number;
            alike_count++;
        }
    }
    if (wanted.empty() || wanted == "unknown" || wanted == "unavailable") {
        return NAN;
    }
    return alike_count == 1 ? alike : 0;
}

double Levels::of_number(double code) const
{
    char text[24];
    snprintf(text, sizeof text, code == std::floor(code) ? "%.0f" : "%g", code + 0.0);  // never -0
    return std::isfinite(code) ? of_text(text) : NAN;
}

}  // namespace esphome::kriglet
