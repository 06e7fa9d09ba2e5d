// Saves records of SIZE bytes in a model of NOR flash whose power fails at random. It exits with 1
// if a load is not the last record or the one before a cut, and prints each sector's erases.
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <random>

#include "kriglet_area.h"

static const uint32_t SECTORS = 8, SAVES = 600;
static uint8_t cells[SECTORS * KG_SECTOR_BYTES];
static int erases[SECTORS];
static std::mt19937 chance;
static bool cuts_power;

struct PowerCut {};

template <class Change>
static int operate(uint32_t offset, uint32_t bytes, Change change)
{
    const bool is_cut = cuts_power && chance() % 16 == 0;
    const uint32_t reached = is_cut ? chance() % bytes : bytes;
    for (uint32_t i = 0; i < reached; i++) {
        cells[offset + i] = change(cells[offset + i], i);
    }
    return is_cut ? throw PowerCut() : 0;
}

int main(int, char **arguments)
{
    const uint32_t size = atoi(arguments[1]);
    cuts_power = atoi(arguments[2]);
    kg_flash flash = {};
    flash.unmapped = {0, sizeof cells};
    flash.erase = [](uint32_t offset) {
        erases[offset / KG_SECTOR_BYTES]++;
        return operate(offset, KG_SECTOR_BYTES, [](uint8_t, uint32_t) { return 0xFF; });
    };
    flash.program = [](uint32_t offset, const uint32_t *page) {
        const uint8_t *bytes = reinterpret_cast<const uint8_t *>(page);
        return operate(offset, KG_PAGE_BYTES, [=](uint8_t old, uint32_t i) { return old & bytes[i]; });
    };
    flash.read = [](uint32_t offset, uint32_t *words, uint32_t bytes) {
        return memcpy(words, cells + offset, bytes) ? 0 : 1;
    };
    const esphome::kriglet::Journal journal(flash, size);
    std::vector<uint8_t> last;
    for (uint32_t number = 0; number < SAVES; number++) {
        const std::vector<uint8_t> record(size, number % 251);
        try {
            if (!journal.save(record) || (last = journal.load()) != record) {
                return 1;
            }
        } catch (PowerCut) {
            const std::vector<uint8_t> found = journal.load();
            if (found != last && found != record) {
                return 1;
            }
            last = found;
        }
    }
    for (int count : erases) {
        printf("%d\n", count);
    }
}
