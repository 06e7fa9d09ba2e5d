// Reads a light sensor on A0, compares it with the model's prediction for this time of day, and
// lights the LED when the reading is a surprise: more than three standard deviations away.
// All the while, `kriglet verify` and `kriglet push` reach it over the same serial line.
//
// The three light_* files hold a model of a simulated sensor. For one of your own, log the columns
// "minute" and "light", and push it; or replace the files with those in light/lib/model and
// light/lib/node:
//
//     kriglet train tree log.csv --inputs minute --target light -o light.kriglet
//     kriglet export light.kriglet -o light --flash 4K
//     kriglet push light
#include "light_node.h"

// The time of day when the board is switched on. A real node would ask a clock.
const uint32_t START_MINUTE = 12 * 60;
const uint32_t SECONDS_PER_DAY = 24 * 60 * 60;
// An ESP-01's LED is on GPIO1, which Serial transmits on. GPIO2 is free, and an ESP-01S has its LED
// there. Neither brings A0 out, so give those boards a sensor of another kind.
const uint8_t LED_PIN = LED_BUILTIN == 1 ? 2 : LED_BUILTIN;

#ifdef ESP8266
KRIGLET_FLASH(pushed, 16 * 1024);  // Room for a pushed model, inside the sketch.
#elif defined(ESP_PLATFORM)
const kg_flash pushed = kg::flash_of_partition();
#else
const kg_flash pushed = {};
#endif

light_node node;
uint32_t second_of_day = 60 * START_MINUTE;

void setup()
{
    Serial.begin(115200);
    pinMode(LED_PIN, OUTPUT);
    if (node.begin(Serial, pushed) != KG_OK) {
        Serial.println("The model is damaged.");
    }
}

void loop()
{
    node.wait(1000);  // As delay(), but it answers the computer.
    second_of_day = (second_of_day + 1) % SECONDS_PER_DAY;

    kg::Prediction expected = node.predict(second_of_day / 60.0);
    if (!expected) {
        return;
    }
    int reading = analogRead(A0);
    bool surprise = expected.surprise(reading) < -3 || expected.surprise(reading) > 3;
    digitalWrite(LED_PIN, surprise ? LOW : HIGH);  // The LED of these boards lights on LOW.
    Serial.printf("read %d, expected %.0f +- %.0f%s\n", reading, expected.mean, expected.std,
                  surprise ? ": surprise" : "");
}
