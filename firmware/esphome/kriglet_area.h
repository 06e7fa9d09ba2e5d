// The flash that kriglet's ESPHome component owns, and a wear-levelled journal of records in it.
#pragma once

#include <vector>

#include "node/kg_store.h"

namespace esphome::kriglet {

// Whole sectors from `offset` on: within `reserved` on an ESP8266, in the partition "kriglet" on an
// ESP32, and in a file on the host. Its functions are null if there is no such flash.
kg_flash area_of(const uint32_t *reserved, uint32_t offset, uint32_t bytes);

// Keeps the latest of a series of records of one size. Each goes after the last, round the area,
// so that the sectors wear evenly and a power cut leaves the record before.
class Journal {
public:
    // version: of the records' layout. It sees no record of another version or size.
    Journal(const kg_flash &flash, uint32_t bytes, uint32_t version = 1);

    // The latest whole record, or none.
    std::vector<uint8_t> load() const;
    bool save(const std::vector<uint8_t> &record) const;  // False if no slot could be written.

private:
    struct Latest {
        uint32_t slot, number;  // Records count from 1.
    };

    Latest latest() const;
    uint32_t offset_of(uint32_t slot) const;
    std::vector<uint32_t> words_at(uint32_t slot) const;
    bool write(uint32_t slot, const std::vector<uint32_t> &words) const;

    const kg_flash &flash_;
    uint32_t bytes_, version_, start_, slot_bytes_, block_bytes_, per_block_, slots_;
};

}  // namespace esphome::kriglet
