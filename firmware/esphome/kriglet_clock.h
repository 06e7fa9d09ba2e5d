// ESPHome's clock, in the time zone that the model was trained in. The node's own zone may be
// another, and Home Assistant can change it.
#pragma once

#include "esphome/core/defines.h"

#ifdef USE_KRIGLET_CLOCK
#include "esphome/components/time/posix_tz.h"
#include "esphome/components/time/real_time_clock.h"

namespace esphome::kriglet {

class LocalClock {
public:
    explicit LocalClock(time::RealTimeClock *source) : source_(source) {}

    // Offsets are seconds west of Greenwich. Without this, the zone is the node's own.
    void set_zone(int32_t standard, int32_t summer)
    {
        has_zone_ = true;
        zone_.std_offset_seconds = standard;
        zone_.dst_offset_seconds = summer;
    }

    void set_change(bool is_start, int type, int32_t seconds, uint16_t day, uint8_t month,
                    uint8_t week, uint8_t weekday)  // When summer time starts or ends, as in POSIX.
    {
        time::DSTRule &rule = is_start ? zone_.dst_start : zone_.dst_end;
        rule.type = static_cast<time::DSTRuleType>(type);
        rule.time_seconds = seconds;
        rule.day = day;
        rule.month = month;
        rule.week = week;
        rule.day_of_week = weekday;
    }

    // Unix time, or 0 until the clock has been set.
    int64_t now() const { return source_->utcnow().is_valid() ? source_->timestamp_now() : 0; }

    // The same instant as seconds from 1970 on the local clock.
    int64_t local(int64_t utc) const
    {
        const time::ParsedTimezone &zone = has_zone_ ? zone_ : time::get_global_tz();
        const bool is_summer = time::is_in_dst(static_cast<time_t>(utc), zone);
        return utc - (is_summer ? zone.dst_offset_seconds : zone.std_offset_seconds);
    }

private:
    time::RealTimeClock *source_;
    time::ParsedTimezone zone_{};
    bool has_zone_ = false;
};

}  // namespace esphome::kriglet
#endif
