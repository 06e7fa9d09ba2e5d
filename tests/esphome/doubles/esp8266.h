// What ESPHome's own headers use of the ESP8266 core, beyond the Arduino double. It is only
// compiled against. The test makes an empty file for each header that this stands for.
#include <Arduino.h>
#include <string.h>

#undef bit
#undef word
#define PROGMEM
#define IRAM_ATTR
#define PGM_P const char *
#define PSTR(text) (text)
#define F(text) reinterpret_cast<const __FlashStringHelper *>(text)
#define pgm_read_byte(at) (*reinterpret_cast<const uint8_t *>(at))
#define memcpy_P memcpy
#define strlen_P strlen
#define strncpy_P strncpy
#define strcmp_P strcmp
#define vsnprintf_P vsnprintf
#define snprintf_P snprintf
class __FlashStringHelper;
#define strnlen_P strnlen
#define memcmp_P memcmp
#define pgm_read_word(at) (*reinterpret_cast<const uint16_t *>(at))
#define pgm_read_ptr(at) (*reinterpret_cast<const void *const *>(at))
#define F_CPU 80000000
uint32_t esp_get_cycle_count();
void esp_schedule();
template <class Blocked>
void esp_delay(uint32_t milliseconds, Blocked &&blocked) {}

// From lwIP.
typedef int8_t err_t;
struct ip_addr_t;
struct in_addr {
    uint32_t s_addr;
};
