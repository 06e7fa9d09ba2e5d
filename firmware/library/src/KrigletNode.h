// A model in your own sketch, which `kriglet verify` and `kriglet push` reach over any Stream.
// `kriglet export` writes a class for the model in lib/node:
//
//     #include "light_node.h"
//
//     KRIGLET_FLASH(pushed, 16 * 1024);
//     light_node node;
//
//     void setup() { Serial.begin(115200); node.begin(Serial, pushed); }
//     void loop() { Serial.println(node.predict(minute).mean); node.wait(1000); }
//
// The sketch may print what it likes on the same line. The node takes every byte that arrives.
#ifndef KG_NODE_CLASS_H
#define KG_NODE_CLASS_H

#include <Arduino.h>

#include "KrigletFlash.h"
#include "KrigletForecaster.h"
#include "KrigletRegressor.h"

namespace kg {

// Kind: Regressor, Counts, SpaceTime, ModelOf<engine> or AnyModel.
template <class Kind>
class Node : public Kind {
public:
    using Kind::Kind;

    // Opens the model, and returns KG_OK or an error. The node then never writes to flash: it can
    // be verified, and refuses a push.
    int begin(Stream &line) { return begin_with(line, nullptr); }

    // The same, with an area of KrigletFlash.h for pushed models.
    int begin(Stream &line, const kg_flash &flash) { return begin_with(line, &flash); }

    // Call it from loop(), often. It answers at most one request, and returns whether it did.
    bool poll()
    {
        replying() = line_;
        for (uint32_t i = 0; line_ && i < BYTES_PER_POLL && line_->available() > 0; i++) {
            if (this->receive(static_cast<uint8_t>(line_->read()))) {
                return true;
            }
        }
        return false;
    }

    // In place of delay(), during which the computer would get no answer.
    void wait(uint32_t milliseconds)
    {
        const uint32_t start = static_cast<uint32_t>(millis());
        do {
            delay(poll() ? 0 : 1);
        } while (static_cast<uint32_t>(millis()) - start < milliseconds);
    }

private:
    static const uint32_t BYTES_PER_POLL = 256;  // A flood of noise must not starve the sketch.

    uint32_t uptime_ms() { return static_cast<uint32_t>(millis()); }  // overrides a Regressor's

    int begin_with(Stream &line, const kg_flash *flash)
    {
        line_ = &line;
        kg_port port = {};
        port.kind = KG_PORT_ARDUINO;
        port.write = [](const uint8_t *bytes, uint32_t count) { replying()->write(bytes, count); };
        port.flash = flash;
#ifdef ESP8266
        port.ticks = []() -> uint32_t { return ESP.getCycleCount(); };
        port.ticks_per_second = ESP.getCpuFreqMHz() * 1000000u;
        port.stack_bytes = []() -> uint32_t { return 4096 - ESP.getFreeContStack(); };
#else
        port.ticks = []() { return static_cast<uint32_t>(micros()); };
        port.ticks_per_second = 1000000;
#endif
        return this->start(port);
    }

    // The line of the node that is being polled.
    static Stream *&replying()
    {
        static Stream *line;
        return line;
    }

    Stream *line_ = nullptr;
};

}  // namespace kg

#endif
