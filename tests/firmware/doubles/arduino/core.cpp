// Runs a sketch on this computer, and aborts if it breaks one of the core's rules.
// Arguments are NAME=NUMBER settings. The flash is chip.bin; standard streams are the UART.
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "Arduino.h"
#include "flash_hal.h"

HardwareSerial Serial;
EspClass ESP;

static uint8_t *const window = reinterpret_cast<uint8_t *>(0x40200000);
static uint8_t *const beyond_cache = window + 0x10000;
static const uint32_t WINDOW_BYTES = 0x100000, PAGE = 0x10000, WATCHDOG_US = 3000000;
__attribute__((section(".after_window"))) char keeps_the_heap_out_of_the_window = 1;
static uint8_t *flash;
static uint32_t fitted;
static char **settings;
static uint64_t now_us, fed_us;
static uint8_t received[256];
static ssize_t received_count, received_at;

static void require(bool condition, const char *rule)
{
    if (!condition) {
        fprintf(stderr, "broken rule: %s\n", rule);
        abort();
    }
}

uint32_t setting(const char *name)
{
    for (char **at = settings; *at; at++) {
        if (!strncmp(*at, name, strlen(name))) {
            return static_cast<uint32_t>(atol(strchr(*at, '=') + 1));
        }
    }
    return 0;
}

static void spend(uint32_t microseconds)
{
    now_us += microseconds;
    require(now_us - fed_us < WATCHDOG_US, "the watchdog is fed");
}

// The window stays stale after a write, until the sketch has read twice the cache's size of it.
static void refresh_window(int)
{
    require(!mprotect(window, WINDOW_BYTES, PROT_READ | PROT_WRITE), "the window can be filled");
    memcpy(window, flash, fitted < WINDOW_BYTES ? fitted : WINDOW_BYTES);
    mprotect(window, WINDOW_BYTES, PROT_READ);
    signal(SIGSEGV, SIG_DFL);
}

static uint8_t *writable(uint32_t offset, size_t bytes)
{
    require(offset >= setting("SKETCH"), "the sketch is not overwritten");
    require(offset + bytes <= setting("FS_END"), "the SDK's sectors are not overwritten");
    require(offset + bytes <= fitted, "nothing is written past the chip's end");
    signal(SIGSEGV, refresh_window);
    mprotect(beyond_cache, PAGE, PROT_NONE);
    return flash + offset;
}

bool EspClass::flashEraseSector(uint32_t sector)
{
    spend(800000);
    memset(writable(sector * 4096, 4096), 0xFF, 4096);
    return true;
}

bool EspClass::flashWrite(uint32_t offset, const uint32_t *data, size_t bytes)
{
    require((offset | bytes) % 4 == 0, "writes are aligned");
    for (size_t at = offset / 256 * 256; at < ((offset + bytes - 1) | 255); at++) {
        require(flash[at] == 0xFF, "a page is written once after each erase");
    }
    memcpy(writable(offset, bytes), data, bytes);
    if (offset / 4096 == setting("WORN_SECTOR")) {
        flash[offset] ^= 1;
    }
    return true;
}

bool EspClass::flashRead(uint32_t offset, uint32_t *data, size_t bytes)
{
    require((offset | bytes) % 4 == 0 && offset + bytes <= fitted, "reads are aligned and inside");
    spend(500);
    memcpy(data, flash + offset, bytes);
    return !(setting("UNREADABLE") && !access("unreadable", F_OK));
}

// Whatever is timed takes CALL_US.
uint32_t EspClass::getCycleCount()
{
    spend(setting("CALL_US") / 3);
    return static_cast<uint32_t>(80 * now_us);
}

void EspClass::wdtFeed() { fed_us = now_us; }
uint8_t EspClass::getCpuFreqMHz() { return 80; }
uint32_t EspClass::getFreeContStack() { return 3000; }
uint32_t EspClass::getSketchSize() { return setting("SKETCH"); }
uint32_t EspClass::getFlashChipRealSize() { return fitted; }

void HardwareSerial::begin(unsigned long baud) { require(baud == 115200, "the baud is 115200"); }
int HardwareSerial::available() { return static_cast<int>(received_count - received_at); }
int HardwareSerial::read() { return available() ? received[received_at++] : -1; }
size_t HardwareSerial::write(const uint8_t *bytes, size_t n) { return fwrite(bytes, 1, n, stdout); }
size_t HardwareSerial::println(const char *text) { return printf("%s\n", text); }

size_t HardwareSerial::printf(const char *format, ...)
{
    va_list values;
    va_start(values, format);
    int count = vprintf(format, values);
    va_end(values);
    return static_cast<size_t>(count);
}

unsigned long millis() { return static_cast<unsigned long>(now_us / 1000); }
unsigned long micros() { return static_cast<unsigned long>(now_us); }
void delay(unsigned long milliseconds) { fed_us = now_us += 1000 * milliseconds; }
void pinMode(uint8_t pin, uint8_t) { require(pin != 1 && pin != 3, "the UART keeps its pins"); }
void digitalWrite(uint8_t pin, uint8_t level) { printf("pin %d: %d\n", pin, level); }
int analogRead(uint8_t) { return static_cast<int>(setting("ANALOG")); }

int main(int, char **arguments)
{
    static char output[4096];
    settings = arguments + 1;
    setvbuf(stdout, output, _IOFBF, sizeof output);
    int file = open("chip.bin", O_RDWR);
    if (file >= 0) {
        fitted = static_cast<uint32_t>(lseek(file, 0, SEEK_END));
        void *chip = mmap(0, fitted, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        flash = static_cast<uint8_t *>(chip);
        const int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED;  // over any KRIGLET_FLASH
        void *at = mmap(window, WINDOW_BYTES, PROT_READ, flags, -1, 0);
        require(at == window, "the window's address is free");
        refresh_window(0);
    }
    setup();
    for (;;) {
        ESP.wdtFeed();
        loop();
        fflush(stdout);
        if (!Serial.available()) {
            received_at = 0;
            if ((received_count = read(STDIN_FILENO, received, sizeof received)) <= 0) {
                return 0;
            }
        }
    }
}
