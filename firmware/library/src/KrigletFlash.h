// Flash areas for models that are uploaded ("pushed") to a running board. It writes only within the
// area that the sketch gives it, and each area holds two models: the one in use, and the next.
#ifndef KRIGLET_FLASH_H
#define KRIGLET_FLASH_H

#include "node/kg_store.h"

#if defined(ESP8266)
#include <Arduino.h>
#include <flash_hal.h>

// Declares `name`, an area for models of up to `bytes`, inside the sketch's own image. It takes
// nothing from LittleFS or from the space for OTA updates. Uploading a sketch empties it.
// Each of its two slots has 512 bytes more, and is rounded up to whole sectors (4607 = 512 + 4095).
// A spare sector lets it be cut to whole ones later: aligning it would move the sketch's code.
#define KRIGLET_FLASH(name, bytes)                                                                 \
    static const uint32_t name##_words[(2 * (((bytes) + 4607) / 4096) + 1) * 1024]                 \
        __attribute__((section(".irom.text.kriglet_area"))) = {0};                                 \
    static const kg_flash name = kg::flash_of(name##_words, sizeof name##_words)

namespace kg {
namespace chip {

const uintptr_t WINDOW = 0x40200000;  // The first megabyte of flash, as memory.
const uint32_t WINDOW_BYTES = 0x100000, CACHE_BYTES = 0x8000, CACHE_LINE_BYTES = 32;

// These feed the watchdog: checking a large model, or erasing sectors, outlasts a turn of loop().
inline int erase(uint32_t offset)
{
    ESP.wdtFeed();
    return !ESP.flashEraseSector(offset / KG_SECTOR_BYTES);
}

inline int program(uint32_t offset, const uint32_t *page)
{
    return !ESP.flashWrite(offset, page, KG_PAGE_BYTES);
}

inline int read(uint32_t offset, uint32_t *words, uint32_t bytes)
{
    ESP.wdtFeed();
    return !ESP.flashRead(offset, words, bytes);
}

// The SDK may leave a slot's old contents in the cache. Reading other flash pushes them out.
inline const uint32_t *map(uint32_t offset, uint32_t)
{
    ESP.wdtFeed();
    for (uint32_t at = 0; at < 4 * CACHE_BYTES; at += CACHE_LINE_BYTES) {
        uint32_t loaded = *reinterpret_cast<const volatile uint32_t *>(WINDOW + at);
        (void)loaded;
    }
    return reinterpret_cast<const uint32_t *>(WINDOW + offset);
}

inline kg_flash area(uint32_t start, uint32_t end)
{
    kg_flash flash = {erase, program, read, map, {0, 0}, {0, 0}};
    (end <= WINDOW_BYTES ? flash.mapped : flash.unmapped) = {start, end};
    return flash;
}

}  // namespace chip

// An array that lies in the sketch's flash.
inline kg_flash flash_of(const uint32_t *words, uint32_t bytes)
{
    const uint32_t start = static_cast<uint32_t>(reinterpret_cast<uintptr_t>(words) - chip::WINDOW);
    return chip::area(start, start + bytes);
}

// Between two offsets. It is empty if it overlaps the sketch or the SDK's sectors, or if the chip
// is smaller than that: writes would wrap round onto the sketch.
inline kg_flash flash_between(uint32_t start, uint32_t end)
{
    const uint32_t sketch_end = ESP.getSketchSize();  // 0 if it cannot be read.
    const bool is_free = sketch_end && sketch_end <= start && end <= FS_PHYS_ADDR + FS_PHYS_SIZE;
    return is_free && end <= ESP.getFlashChipRealSize() ? chip::area(start, end) : chip::area(0, 0);
}

// The file system's space, for a sketch that keeps no files.
inline kg_flash flash_of_file_system()
{
    return flash_between(FS_PHYS_ADDR, FS_PHYS_ADDR + FS_PHYS_SIZE);
}

// All that the sketch leaves, for one with neither files nor OTA updates.
inline kg_flash all_free_flash()
{
    const uint32_t files_end = FS_PHYS_ADDR + FS_PHYS_SIZE;
    const uint32_t mapped_end = files_end < chip::WINDOW_BYTES ? files_end : chip::WINDOW_BYTES;
    if (files_end > ESP.getFlashChipRealSize()) {
        return chip::area(0, 0);
    }
    kg_flash flash = flash_between(ESP.getSketchSize(), mapped_end);
    if (FS_PHYS_ADDR >= chip::WINDOW_BYTES) {
        flash.unmapped = flash_of_file_system().unmapped;
    }
    return flash;
}

}  // namespace kg

#elif defined(ESP_PLATFORM)
#include <esp_partition.h>

namespace kg {
namespace chip {

inline const esp_partition_t *partition()
{
    static const esp_partition_t *const found =
        esp_partition_find_first(ESP_PARTITION_TYPE_DATA, ESP_PARTITION_SUBTYPE_ANY, "kriglet");
    return found;
}

inline int erase(uint32_t offset)
{
    return esp_partition_erase_range(partition(), offset, KG_SECTOR_BYTES);
}

inline int program(uint32_t offset, const uint32_t *page)
{
    return esp_partition_write(partition(), offset, page, KG_PAGE_BYTES);
}

inline int read(uint32_t offset, uint32_t *words, uint32_t bytes)
{
    return esp_partition_read(partition(), offset, words, bytes);
}

}  // namespace chip

// On an ESP32: the data partition named "kriglet", or a part of it. Empty if there is none.
inline kg_flash flash_of_partition(uint32_t start = 0, uint32_t end = 0xFFFFFFFF)
{
    const uint32_t size = chip::partition() ? chip::partition()->size : 0;
    return {chip::erase, chip::program, chip::read, nullptr, {0, 0}, {start, end < size ? end : size}};
}

}  // namespace kg
#endif

#endif
