// Keeps a regressor's learnt offset and gain in ESPHome's preferences, which outlast an update.
#pragma once

#include "esphome/core/defines.h"

#ifdef USE_KRIGLET_LEARNING
#include "KrigletRegressor.h"
#include "esphome/core/preferences.h"

namespace esphome::kriglet {

class StoredCorrection {
public:
    // Gives the regressor the latest correction that was stored under that name.
    void restore(const char *name, kg::Regressor &regressor);

    // After each change. is_urgent: a person asked for it, so it is written without delay.
    void mark_changed(kg::Regressor &regressor, bool is_urgent);

    // Writes the latest change to flash, if the limit on writes allows. now: Unix time, or 0.
    void save_if_due(int64_t now);
    void save_for_shutdown();

private:
    struct Record {
        kg_drift drift;
        uint32_t saved_at;    // the Unix time of the last write to flash
        uint32_t is_waiting;  // whether flash lacks the latest change
    };

    static_assert(sizeof(Record) == 72, "another layout needs another RECORD_VERSION");

    Record record_{};
    ESPPreferenceObject flash_, rtc_;  // the record in flash, and in an ESP8266's RTC memory
    uint32_t saved_ms_ = 0, spare_writes_ = 0;  // millis() at the last write; exempt writes left
    bool is_urgent_ = false;
};

}  // namespace esphome::kriglet
#endif
