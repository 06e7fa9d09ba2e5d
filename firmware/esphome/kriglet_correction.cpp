// Saves and restores a regressor's drift correction (the offset and gain that it has learnt from
// reference readings) in ESPHome's preferences, with few enough writes to spare the flash.
#include "kriglet_correction.h"

#ifdef USE_KRIGLET_LEARNING
#include "esphome/core/hal.h"
#include "esphome/core/log.h"

namespace esphome::kriglet {

static const char *const TAG = "kriglet";
static const uint32_t RECORD_VERSION = 1;

// Writes are limited, against wear. The first SPARE_WRITES after power-on are exempt.
#ifdef USE_ESP8266
// Each write erases the same sector, which stands 100,000: eleven years at one an hour. Between
// writes, the memory of the real-time clock holds the record through a deep sleep or a restart.
static const uint32_t SECONDS_BETWEEN_WRITES = 3600, SPARE_WRITES = 1;
#else
// NVS spreads its writes, so a few may also follow each other closely.
static const uint32_t SECONDS_BETWEEN_WRITES = 60, SPARE_WRITES = 16;
#endif

void StoredCorrection::restore(const char *name, kg::Regressor &regressor)
{
    uint32_t key = RECORD_VERSION;
    for (; *name; name++) {
        key = kg_crc32(key, static_cast<uint8_t>(*name), 8);
    }
    flash_ = global_preferences->make_preference<Record>(key, true);
#ifdef USE_ESP8266
    rtc_ = global_preferences->make_preference<Record>(key, false);
#endif
    const bool is_cold = !rtc_.load(&record_);  // Only an ESP8266 that kept its power has a copy.
    if (is_cold && !flash_.load(&record_)) {
        record_ = Record{};
    }
    regressor.restore(&record_.drift, sizeof record_.drift);
    spare_writes_ = is_cold ? SPARE_WRITES : 0;
}

void StoredCorrection::mark_changed(kg::Regressor &regressor, bool is_urgent)
{
    if (const void *state = regressor.save()) {
        memcpy(&record_.drift, state, sizeof record_.drift);
        record_.is_waiting = true;
        rtc_.save(&record_);
        is_urgent_ |= is_urgent;
    }
}

void StoredCorrection::save_if_due(int64_t now)
{
    // Unsigned, so that a clock that was set back counts as time gone by.
    const uint32_t by_clock = now ? static_cast<uint32_t>(now) - record_.saved_at : 0;
    const uint32_t running = (millis() - saved_ms_) / 1000;
    const bool is_due = by_clock >= SECONDS_BETWEEN_WRITES || running >= SECONDS_BETWEEN_WRITES;
    if (!record_.is_waiting || !(is_due || is_urgent_ || spare_writes_)) {
        return;
    }
    spare_writes_ -= spare_writes_ > 0;
    record_.is_waiting = is_urgent_ = false;
    record_.saved_at = now ? static_cast<uint32_t>(now) : record_.saved_at;
    saved_ms_ = millis();
    rtc_.save(&record_);
    if (!flash_.save(&record_) || !global_preferences->sync()) {
        ESP_LOGW(TAG, "The correction could not be saved");
    }
}

void StoredCorrection::save_for_shutdown()
{
#ifndef USE_ESP8266
    is_urgent_ = true;
    save_if_due(0);
#endif
}

}  // namespace esphome::kriglet
#endif
