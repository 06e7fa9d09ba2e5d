// Reads a light sensor on A0, compares it with the model's prediction for this time of day, and
// lights the LED when the reading is a surprise: more than three standard deviations away.
//
// light_model.c and light_model.h hold a model of a simulated sensor. For one of your own, log
// the columns "minute" and "light", and replace both files with those in light/lib/model:
//
//     kriglet train tree log.csv --inputs minute --target light -o light.kriglet
//     kriglet export light.kriglet -o light --flash 4K
#include <kriglet.h>

#include "light_model.h"

// The time of day when the board is switched on. A real node would ask a clock.
const uint32_t START_MINUTE = 12 * 60;
const uint32_t SECONDS_PER_DAY = 24 * 60 * 60;
// An ESP-01's LED is on GPIO1, which Serial transmits on. GPIO2 is free, and an ESP-01S has its LED
// there. Neither brings A0 out, so give those boards a sensor of another kind.
const uint8_t LED_PIN = LED_BUILTIN == 1 ? 2 : LED_BUILTIN;

kg_model model;
bool model_is_open;
uint32_t second_of_day = 60 * START_MINUTE;

void setup()
{
    Serial.begin(115200);
    pinMode(LED_PIN, OUTPUT);
    model_is_open = light_open(&model) == KG_OK;
    if (!model_is_open) {
        Serial.println("The model is damaged.");
    }
}

void loop()
{
    delay(1000);
    second_of_day = (second_of_day + 1) % SECONDS_PER_DAY;

    light_query query;
    light_result expected;
    query.minute = LIGHT_INPUT_MINUTE(second_of_day / 60.0);
    if (!model_is_open || light_predict(&model, &query, &expected) != KG_OK) {
        return;
    }

    int reading = analogRead(A0);
    double mean = LIGHT_OUTPUT_LIGHT(expected.mean), deviation = LIGHT_OUTPUT_LIGHT(expected.std);
    bool surprise = reading < mean - 3 * deviation || reading > mean + 3 * deviation;
    digitalWrite(LED_PIN, surprise ? LOW : HIGH);  // The LED of these boards lights on LOW.
    Serial.printf("read %d, expected %.0f +- %.0f%s\n", reading, mean, deviation,
                  surprise ? ": surprise" : "");
}
