// Finds kriglet's flash on each platform, and keeps a wear-levelled journal in it: numbered records
// of one size go into a ring of slots, and the valid one with the highest number is current.
#include "kriglet_area.h"

#include <algorithm>
#include <cstring>

#include "esphome/core/defines.h"

#ifdef USE_HOST
#include <fcntl.h>
#include <unistd.h>

#include <cstdlib>
#include <filesystem>

#include "esphome/core/application.h"
#else
#define KRIGLET_PRIVATE
#include "KrigletFlash.h"
#endif

namespace esphome::kriglet {

static uint32_t round_up(uint32_t bytes, uint32_t unit)
{
    return (bytes + unit - 1) / unit * unit;
}

#if defined(USE_HOST)
// The file that stands for flash, beside ESPHome's own preferences.
static int file()
{
    static const int descriptor = [] {
        const char *home = getenv("HOME");
        const std::filesystem::path folder = std::string(home ? home : ".") + "/.esphome/prefs";
        std::error_code ignored;
        std::filesystem::create_directories(folder, ignored);
        const std::string name = std::string(App.get_name().c_str()) + ".kriglet";
        return open((folder / name).c_str(), O_RDWR | O_CREAT, 0600);
    }();
    return descriptor;
}

static int read_words(uint32_t offset, uint32_t *words, uint32_t bytes)
{
    memset(words, 0, bytes);  // for what lies past the file's end
    return pread(file(), words, bytes, offset) < 0;
}

static int erase_sector(uint32_t offset)
{
    const std::vector<uint8_t> ones(KG_SECTOR_BYTES, 0xFF);
    return pwrite(file(), ones.data(), ones.size(), offset) != KG_SECTOR_BYTES;
}

// Writes a page of the file as flash would, only clearing bits. These three return 0 on success.
static int program_page(uint32_t offset, const uint32_t *page)
{
    uint32_t cells[KG_PAGE_WORDS];
    const int failed = read_words(offset, cells, sizeof cells);
    for (uint32_t i = 0; i < KG_PAGE_WORDS; i++) {
        cells[i] &= page[i];
    }
    return failed || pwrite(file(), cells, sizeof cells, offset) != sizeof cells;
}
#endif

kg_flash area_of(const uint32_t *reserved, uint32_t offset, uint32_t bytes)
{
    if (!bytes) {
        return {};
    }
#if defined(USE_HOST)
    return {erase_sector, program_page, read_words, nullptr, {0, 0}, {offset, offset + bytes}};
#elif defined(USE_ESP8266)
    const uint32_t start = round_up(kg::flash_of(reserved, 0).mapped.start, KG_SECTOR_BYTES) + offset;
    return kg::chip::area(start, start + bytes);
#else
    const kg_flash flash = kg::flash_of_partition(offset, offset + bytes);
    return flash.unmapped.end == offset + bytes ? flash : kg_flash{};
#endif
}

// A record's words: the CRC-32 of the others, its sequence number, its layout's version, its
// content's size in bytes, and its content.
enum { AT_CRC, AT_NUMBER, AT_VERSION, AT_BYTES, AT_CONTENT };
static const uint32_t ERASED = 0xFFFFFFFF;

static uint32_t crc_of(const std::vector<uint32_t> &words)
{
    uint32_t crc = 0;
    for (size_t i = AT_NUMBER; i < words.size(); i++) {
        crc = kg_crc32(crc, words[i], 32);
    }
    return crc;
}

// A slot is whole pages, and a block is the fewest whole sectors that hold one.
Journal::Journal(const kg_flash &flash, uint32_t bytes, uint32_t version)
    : flash_(flash), bytes_(bytes), version_(version)
{
    const kg_area area = flash.mapped.end ? flash.mapped : flash.unmapped;
    start_ = area.start;
    slot_bytes_ = round_up(4 * AT_CONTENT + bytes, KG_PAGE_BYTES);
    block_bytes_ = round_up(slot_bytes_, KG_SECTOR_BYTES);
    per_block_ = block_bytes_ / slot_bytes_;
    const uint32_t blocks = (area.end - area.start) / block_bytes_;
    slots_ = blocks > 1 ? blocks * per_block_ : 0;
}

uint32_t Journal::offset_of(uint32_t slot) const
{
    return start_ + slot / per_block_ * block_bytes_ + slot % per_block_ * slot_bytes_;
}

// A slot's words. If they cannot be read, zeros, which are neither a record nor erased flash.
std::vector<uint32_t> Journal::words_at(uint32_t slot) const
{
    std::vector<uint32_t> words(slot_bytes_ / 4);
    if (flash_.read(offset_of(slot), words.data(), slot_bytes_)) {
        std::fill(words.begin(), words.end(), 0);
    }
    return words;
}

Journal::Latest Journal::latest() const
{
    Latest found = {slots_ - 1, 0};
    for (uint32_t slot = 0; slot < slots_; slot++) {
        const std::vector<uint32_t> words = words_at(slot);
        if (words[AT_VERSION] == version_ && words[AT_BYTES] == bytes_ &&
            words[AT_NUMBER] > found.number && words[AT_CRC] == crc_of(words)) {
            found = {slot, words[AT_NUMBER]};
        }
    }
    return found;
}

std::vector<uint8_t> Journal::load() const
{
    const Latest found = latest();
    if (!found.number) {
        return {};
    }
    const std::vector<uint32_t> words = words_at(found.slot);
    const uint8_t *content = reinterpret_cast<const uint8_t *>(&words[AT_CONTENT]);
    return words[AT_CRC] == crc_of(words) ? std::vector<uint8_t>(content, content + bytes_)
                                          : std::vector<uint8_t>();
}

// Fills a slot, first erasing its block if it begins one. True if the words read back.
bool Journal::write(uint32_t slot, const std::vector<uint32_t> &words) const
{
    const uint32_t offset = offset_of(slot);
    for (uint32_t at = 0; slot % per_block_ == 0 && at < block_bytes_; at += KG_SECTOR_BYTES) {
        flash_.erase(offset + at);
    }
    if (words_at(slot) != std::vector<uint32_t>(words.size(), ERASED)) {
        return false;  // A power cut left half a record here, or the sector is worn.
    }
    for (uint32_t at = 0; at < slot_bytes_; at += KG_PAGE_BYTES) {
        flash_.program(offset + at, &words[at / 4]);
    }
    return words_at(slot) == words;
}

bool Journal::save(const std::vector<uint8_t> &record) const
{
    const Latest found = latest();
    std::vector<uint32_t> words(slot_bytes_ / 4, ERASED);
    words[AT_NUMBER] = found.number + 1;
    words[AT_VERSION] = version_;
    words[AT_BYTES] = bytes_;
    memcpy(&words[AT_CONTENT], record.data(), bytes_);
    words[AT_CRC] = crc_of(words);
    // It stops short of erasing the block that holds the latest record.
    for (uint32_t ahead = 1; ahead + per_block_ <= slots_; ahead++) {
        if (write((found.slot + ahead) % slots_, words)) {
            return true;
        }
    }
    return false;
}

}  // namespace esphome::kriglet
