// A test double of the little that kriglet uses of the ESP8266 Arduino core 3.1.
#ifndef ARDUINO_DOUBLE_H
#define ARDUINO_DOUBLE_H

#include <stddef.h>
#include <stdint.h>

// Names that the core takes, so that a clash shows here too.
typedef uint8_t byte;
typedef uint16_t word;
typedef bool boolean;
#define word(...) makeWord(__VA_ARGS__)
#define bit(n) (1UL << (n))
#define sq(x) ((x) * (x))
#define HIGH 1
#define LOW 0
#define INPUT 0
#define OUTPUT 1
#define DEFAULT 1
#define CHANGE 3
#ifndef LED_BUILTIN
#define LED_BUILTIN 2
#endif
static const uint8_t A0 = 17;

struct Stream {
    virtual int available() = 0;
    virtual int read() = 0;
    virtual size_t write(const uint8_t *bytes, size_t count) = 0;
    size_t write(const char *text, size_t count);
};

struct HardwareSerial : Stream {
    void begin(unsigned long baud);
    int available() override;
    int read() override;
    size_t write(const uint8_t *bytes, size_t count) override;
    size_t println(const char *text);
    size_t printf(const char *format, ...) __attribute__((format(printf, 2, 3)));
};

struct EspClass {
    static void wdtFeed();
    static uint8_t getCpuFreqMHz();
    static uint32_t getCycleCount();
    static uint32_t getFreeContStack();
    static uint32_t getFreeHeap();
    static uint32_t getMaxFreeBlockSize();
    static uint32_t getSketchSize();
    static uint32_t getFlashChipRealSize();
    static bool flashEraseSector(uint32_t sector);
    static bool flashWrite(uint32_t offset, const uint32_t *data, size_t bytes);
    static bool flashRead(uint32_t offset, uint32_t *data, size_t bytes);
};

extern HardwareSerial Serial;
extern EspClass ESP;

extern "C" unsigned long millis();
extern "C" unsigned long micros();
extern "C" void delay(unsigned long milliseconds);
void pinMode(uint8_t pin, uint8_t mode);
void digitalWrite(uint8_t pin, uint8_t level);
int analogRead(uint8_t pin);

void setup();
void loop();

#endif
