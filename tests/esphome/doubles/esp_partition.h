// The declarations of ESP-IDF's partition routines. They are only compiled against.
#include <stddef.h>
#include <stdint.h>

typedef int esp_err_t;
typedef enum { ESP_PARTITION_TYPE_DATA = 1 } esp_partition_type_t;
typedef enum { ESP_PARTITION_SUBTYPE_ANY = 0xFF } esp_partition_subtype_t;
typedef struct {
    uint32_t address, size;
} esp_partition_t;

const esp_partition_t *esp_partition_find_first(esp_partition_type_t, esp_partition_subtype_t,
                                                const char *label);
esp_err_t esp_partition_read(const esp_partition_t *, size_t offset, void *to, size_t bytes);
esp_err_t esp_partition_write(const esp_partition_t *, size_t offset, const void *, size_t bytes);
esp_err_t esp_partition_erase_range(const esp_partition_t *, size_t offset, size_t bytes);
