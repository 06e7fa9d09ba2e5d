/* Firmware that answers the serial protocol on an ESP8266 with no SDK. It runs mostly from IRAM,
 * with interrupts off. The engines (the code for each kind of model) take turns there, in three
 * "overlays" that are copied from flash on demand. link.ld lays them out.
 * KG_FLASH_BYTES: the flash that is fitted. F_CRYSTAL: 26000000 unless defined. */
#include "esp8266.h"
#include "kg_node.h"
#include "kg_stack.h"

#ifndef F_CRYSTAL
#define F_CRYSTAL 26000000
#endif

#define CLOCK_HZ 80000000u
/* The Arduino port's limits, which spare the SDK's calibration sectors for other firmware. */
#define MAPPED_END 0xFB000u
#define UNMAPPED_START 0x300000u
#define UNMAPPED_END 0x3FA000u

extern const uint32_t _flash_data_end[];
extern const uint32_t _forecasters_constants[], _tags_constants[], _other_constants[];
extern volatile uint32_t _overlay[], _overlay_end[];

enum { NO_OVERLAY, REGRESSORS, FORECASTERS, TAGS }; /* TAGS: the models of tracking tags */

static int cache_is_on;
static kg_node node;

static void start_clock_and_uart(void)
{
    /* Let the ROM's boot text finish. The count leaves out the character on the wire. */
    while (UART_TX_COUNT(UART_STATUS)) {
    }
    ets_delay_us(500);
    /* The ROM assumes a 40 MHz crystal, and a soft reset keeps the last firmware's clock. */
    if (F_CRYSTAL != 40000000) { /* The PLL (block 103, host 4): 80 MHz from a 26 MHz crystal. */
        rom_i2c_writeReg(103, 4, 1, 0x88);
        rom_i2c_writeReg(103, 4, 2, 0x91);
    }
    CPU_DOUBLER &= ~1u;
    ets_update_cpu_frequency(CLOCK_HZ / 1000000);
    UART_INT_ENA = 0;
    UART_CLKDIV = CLOCK_HZ / KG_BAUD;
    ets_delay_us(150);
    UART_CONF0 = UART_8N1 | UART_FIFO_RESETS;
    UART_CONF0 = UART_8N1;
}

static void set_flash_clock(uint32_t divider)
{
    SPI0_CTRL = (SPI0_CTRL & ~SPI_CLOCK_BITS) | divider;
    IOMUX_CONF &= ~(1u << 8); /* With this bit, the flash would run at the undivided clock. */
}

/* Above 26 MHz an XMC chip needs its drive strength raised, by a setting that means the opposite on
 * some of them. So it stays at 20 MHz, as does a chip that does not say who made it. */
static int takes_40_mhz(void)
{
    SPI0_W0 = 0;
    SPI0_CMD = SPI_READ_ID;
    for (uint32_t tries = 100000; SPI0_CMD && tries; tries--) {
    }
    uint32_t maker = SPI0_W0 & 0xFFu;
    return maker != MAKER_XMC && maker != 0 && maker != 0xFFu;
}

/* Sets the flash clock. Then, or some PUYA chips would misread, it does as the Arduino core does:
 * the last three lines are the effect of the SDK's phy_get_bb_evm, on undocumented registers. */
static void prepare_flash(void)
{
    const uint32_t fuses = 1u << 13 | 1u << 15;
    set_flash_clock(SPI_20_MHZ);
    if (takes_40_mhz()) {
        set_flash_clock(SPI_40_MHZ);
    }
    SPI0_USER |= 1u << 5; /* a setup time for chip select */
    PHY_PULSE |= 1u;
    PHY_PULSE &= ~1u;
    PHY_SETTING = (EFUSE_2 & fuses) == fuses ? 0xE690A568u : 0xEAB4D027u;
}

static void pause_cache(void)
{
    if (cache_is_on) {
        Cache_Read_Disable();
    }
}

/* Turns the cache on again, which drops stale lines. Returns `result` unchanged. */
static int resume_cache(int result)
{
    if (cache_is_on) {
        Cache_Read_Enable(0, 0, 1); /* 32 KB */
    }
    return result;
}

static int erase_sector(uint32_t offset)
{
    static int unlocked;
    pause_cache();
    unlocked = unlocked || !SPIUnlock(); /* It may clear quad-enable, which DOUT does not use. */
    return resume_cache(SPIEraseSector(offset / KG_SECTOR_BYTES));
}

static int program_page(uint32_t offset, const uint32_t *page)
{
    pause_cache();
    return resume_cache(SPIWrite(offset, page, KG_PAGE_BYTES));
}

static int read_words(uint32_t offset, uint32_t *words, uint32_t bytes)
{
    pause_cache();
    return resume_cache(SPIRead(offset, words, bytes));
}

/* The address of a flash area that holds a pushed model; 0 if the cache is off. */
static const uint32_t *map_slot(uint32_t offset, uint32_t bytes)
{
    (void)bytes;
    return cache_is_on ? (const uint32_t *)(FLASH_WINDOW + offset) : 0;
}

static uint32_t flash_word(uint32_t offset)
{
    uint32_t word;
    if (read_words(offset, &word, sizeof word)) {
        node.server.store.read_failed = 1;
        return KG_NO_WORD;
    }
    return word;
}

static uint32_t builtin_word(void *context, uint32_t index)
{
    uint32_t offset = (uint32_t)(kg_builtin_model.words + index) - FLASH_WINDOW;
    (void)context;
    return node.server.store.read_failed ? KG_NO_WORD : flash_word(offset);
}

/* Finds an overlay's segment in the boot image, which the ROM has checked. Returns 1 if found. */
static int find_overlay(uint32_t number, uint32_t *offset, uint32_t *bytes)
{
    struct {
        uint32_t address, bytes, first_word;
    } segment;
    uint32_t header;
    if (SPIRead(0, &header, sizeof header)) {
        return 0;
    }
    *offset = 8; /* Headers have 8 bytes. The image's second byte counts its segments. */
    for (uint32_t left = header >> 8 & 0xFFu; left; left--, *offset += segment.bytes) {
        if (SPIRead(*offset, &segment.address, sizeof segment)) {
            return 0;
        }
        *offset += 8;
        *bytes = segment.bytes;
        if (segment.address == (uint32_t)_overlay && segment.first_word == number) {
            return *bytes <= (uint32_t)_overlay_end - (uint32_t)_overlay;
        }
    }
    return 0;
}

static int copy_overlay(uint32_t number)
{
    static uint32_t page[KG_PAGE_BYTES / 4];
    uint32_t offset, bytes;
    if (!find_overlay(number, &offset, &bytes)) {
        return KG_ERROR_READ;
    }
    for (uint32_t i = 0; i < bytes / 4; i++) {
        if (i % (sizeof page / 4) == 0 && SPIRead(offset + 4 * i, page, sizeof page)) {
            _overlay[0] = NO_OVERLAY;
            return KG_ERROR_READ;
        }
        _overlay[i] = page[i % (sizeof page / 4)];
    }
    __asm__ volatile("isync" : : : "memory");
    return KG_OK;
}

/* Copies in the engine's overlay, which the address of its constants tells, unless it is there. */
static int load_engine(const kg_engine *engine)
{
    const uint32_t at = (uint32_t)engine;
    uint32_t number = REGRESSORS;
    if (at >= (uint32_t)_forecasters_constants && at < (uint32_t)_other_constants) {
        number = at < (uint32_t)_tags_constants ? FORECASTERS : TAGS;
    }
    if (!engine || _overlay[0] == number) {
        return KG_OK;
    }
    pause_cache();
    return resume_cache(copy_overlay(number));
}

/* The node's only two ways into an engine, which the linker's --wrap brings here. */
int __real_kg_open(kg_model *, const kg_source *, const kg_engine *);
int __real_kg_call(const kg_model *, kg_state *, uint32_t, const kg_values *, kg_values *);

int __wrap_kg_open(kg_model *model, const kg_source *source, const kg_engine *engine)
{
    model->engine = 0;
    int status = load_engine(engine) ? KG_ERROR_READ : __real_kg_open(model, source, engine);
    if (status == KG_OK && !cache_is_on && _overlay[0] == FORECASTERS) {
        uint32_t format = source->words ? source->words[1] : source->read(source->context, 1);
        if ((format & 0xFFFFu) > 2) { /* From blob version 3, a forecaster runs code in flash. */
            model->engine = 0;
            return KG_ERROR_VERSION;
        }
    }
    return status;
}

int __wrap_kg_call(const kg_model *model, kg_state *state, uint32_t operation, const kg_values *in,
                   kg_values *out)
{
    out->count = 0;
    if (load_engine(model->engine)) {
        node.server.store.read_failed = 1;
        return KG_ERROR_READ;
    }
    return __real_kg_call(model, state, operation, in, out);
}

/* Whether the flash has so many bytes. A smaller chip repeats its start at higher offsets. */
static int is_fitted(uint32_t bytes)
{
    int repeats = 1;
    for (uint32_t offset = 0; offset < 16; offset += 4) {
        repeats &= flash_word(offset) == flash_word(bytes / 2 + offset);
    }
    return bytes <= KG_FLASH_BYTES && !repeats;
}

static void write_bytes(const uint8_t *bytes, uint32_t count)
{
    while (count--) {
        while (UART_TX_COUNT(UART_STATUS) >= UART_TX_FULL) {
        }
        UART_FIFO = *bytes++;
    }
}

static uint32_t cycles(void)
{
    uint32_t count;
    __asm__ volatile("rsr %0, ccount" : "=r"(count) : : "memory");
    return count;
}

int main(void)
{
    static kg_flash flash = {erase_sector, program_page, read_words, map_slot, {0, 0}, {0, 0}};
    static const kg_port port = {
        KG_PORT_BARE_METAL, write_bytes, cycles, CLOCK_HZ, &flash, kg_stack_bytes,
    };
    static kg_source uncached = {0, builtin_word, 0, 0};

    WATCHDOG_CTRL &= ~1u; /* A soft restart from SDK firmware leaves it on. */
    kg_stack_paint();
    start_clock_and_uart();
    prepare_flash();
    if (is_fitted(1u << 20)) {
        flash.mapped.start = (uint32_t)_flash_data_end - FLASH_WINDOW;
        flash.mapped.end = MAPPED_END;
    }
    if (is_fitted(4u << 20)) {
        flash.unmapped.start = UNMAPPED_START;
        flash.unmapped.end = UNMAPPED_END;
    }

#ifndef KG_NO_CACHE
    cache_is_on = 1;
    resume_cache(0);
    kg_node_start(&node, &port, &kg_builtin_model);
#endif
    /* If the model fails its checksum through the cache, do without the cache. */
    if (!cache_is_on || node.server.store.status != KG_OK) {
        pause_cache();
        cache_is_on = 0;
        uncached.count = kg_builtin_model.count;
        kg_node_start(&node, &port, &uncached);
    }

    for (;;) {
        if (UART_RX_COUNT(UART_STATUS)) {
            uint32_t word = UART_FIFO;
            kg_node_receive(&node, (uint8_t)word);
        }
    }
}
