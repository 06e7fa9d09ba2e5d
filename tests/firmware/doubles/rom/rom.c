/* A stand-in for the ESP8266's ROM, registers and flash, written from their descriptions.
 *
 * It boots an unchanged image on QEMU's lx106 core, from the least helpful state that a chip can
 * be in, and ends the run with a message when the firmware breaks a rule.
 * The flash is the file chip.bin, followed by `chip`. */
#include "simulator.h"

#define WINDOW ((uint32_t *)0x40200000u)
#define MEGABYTE 0x100000u
#define UNSET 0xDEADBEEFu

static struct {
    uint32_t crystal_mhz, image_bytes, cache_misreads, maker;
} chip;
static int32_t file;
static uint32_t fitted;

static uint32_t pll[3] = {0, 0x08, 0}, cpu_mhz, unsettled_us;
static uint32_t cache_on, window_stale = 1, locked = 1, pulses;
static uint32_t boot_text = 40, sending, idle_polls;
static uint8_t input[128], output[1024];
static uint32_t input_count, input_at, output_count;

enum {
    DOUBLER, FUSE, INT_ENA, CLKDIV, CONF0, SPI_CTRL, SPI_USER, MUX, WATCHDOG, PULSE, PHY,
    SPI_CMD, SPI_W0, KNOWN
};
static const uint32_t addresses[KNOWN] = {
    0x3FF00014, 0x3FF00058, 0x6000000C, 0x60000014, 0x60000020, 0x60000208,
    0x6000021C, 0x60000800, 0x60000900, 0x60000D48, 0x60009D74, 0x60000200,
    0x60000240,
};
static uint32_t value[KNOWN] = {1, 0xA000, 1, 694, 0, 0x5001FFF, 0, 0x1FF, 1, 0, UNSET};

static void require(int condition, const char *rule)
{
    if (!condition) {
        for (; *rule; rule++) {
            simcall(SIMCALL_WRITE, 2, rule, 1);
        }
        simcall(SIMCALL_EXIT, 3, 0, 0);
    }
}

static int within(uint32_t address, uint32_t bytes, uint32_t start, uint32_t size)
{
    return address - start <= size && bytes <= size - (address - start);
}

static int in_dram(const void *address, uint32_t bytes)
{
    return within((uint32_t)address, bytes, 0x3FFE8000, 80 << 10);
}

static void fill(uint32_t *words, uint32_t bytes, uint32_t word)
{
    for (volatile uint32_t *at = words; bytes; bytes -= 4) {
        *at++ = word;
    }
}

static void transfer(uint32_t request, uint32_t offset, const void *data, uint32_t bytes)
{
    simulator_transfer(request, file, offset & (fitted - 1), data, bytes);
}

/* Loads the image as the ROM does, into RAM that holds rubbish, and returns its entry. */
uint32_t boot(void)
{
    uint32_t header[2], segment[2], at = sizeof header, sum = 0xEF;
    file = simulator_open("chip.bin");
    fitted = (uint32_t)simcall(SIMCALL_SEEK, (uint32_t)file, 0, 2) - sizeof chip;
    simulator_transfer(SIMCALL_READ, file, fitted, &chip, sizeof chip);
    fill((uint32_t *)0x3FFE8000, 80 << 10, UNSET);
    transfer(SIMCALL_READ, 0, header, sizeof header);
    require((header[0] & 0xFF) == 0xE9, "an image starts with E9");
    require((header[0] >> 16 & 0xFF) == 3, "this module boots only in DOUT mode");
    for (uint32_t left = header[0] >> 8 & 0xFF; left; left--) {
        transfer(SIMCALL_READ, at, segment, sizeof segment);
        const uint8_t *to = (const uint8_t *)segment[0];
        require(in_dram(to, segment[1]) || within(segment[0], segment[1], 0x40100000, 32 << 10),
                "a segment lies in DRAM or IRAM");
        transfer(SIMCALL_READ, at + sizeof segment, to, segment[1]);
        for (uint32_t i = 0; i < segment[1]; i++) {
            sum ^= to[i];
        }
        at += sizeof segment + segment[1];
    }
    transfer(SIMCALL_READ, at | 15, input, 1);
    require(input[0] == sum, "the checksum holds");
    require(within(header[1], 4, 0x40100000, 32 << 10), "the entry lies in IRAM");
    return header[1];
}

static void change_clock(void)
{
    require(!boot_text, "the boot text drains before the clock changes");
    unsettled_us = 150;
}

void rom_i2c_write(uint32_t block, uint32_t host, uint32_t number, uint32_t byte)
{
    require(block == 103 && host == 4 && (number == 1 || number == 2), "only the PLL is set");
    change_clock();
    pll[number] = byte;
}

void rom_update_cpu_frequency(uint32_t megahertz)
{
    cpu_mhz = megahertz;
}

void rom_delay_us(uint32_t microseconds)
{
    unsettled_us -= microseconds < unsettled_us ? microseconds : unsettled_us;
}

/* As fast as the chip can go with the drive strength that it starts with. */
static void check_flash_clock(void)
{
    int is_slow = chip.maker == 0x20 || chip.maker == 0xFF;
    require(value[SPI_CTRL] == (is_slow ? 0x5000313 : 0x5000101) && value[MUX] == 0xFF,
            "an XMC or unknown chip runs at 20 MHz, and any other at 40");
}

void rom_cache_enable(uint32_t bit_20, uint32_t bit_21, uint32_t large)
{
    require(!bit_20 && !bit_21 && large, "a 32 KB cache maps the first megabyte");
    require(value[SPI_USER] & 1u << 5 && pulses == 1 && value[PHY] == 0xE690A568,
            "a PUYA chip is prepared before the cache is on");
    check_flash_clock();
    if (window_stale) {
        transfer(SIMCALL_READ, 0, WINDOW, fitted < MEGABYTE ? fitted : MEGABYTE);
        for (uint32_t i = 100; chip.cache_misreads && i < MEGABYTE / 4; i += 256) {
            WINDOW[i] ^= 4;
        }
    }
    cache_on = 1;
    window_stale = 0;
}

void rom_cache_disable(void)
{
    cache_on = 0;
}

static void check_access(uint32_t offset, const void *buffer, uint32_t bytes)
{
    require(!cache_on, "the cache is off during a flash routine");
    check_flash_clock();
    require(!((offset | (uint32_t)buffer | bytes) & 3), "flash routines take whole words");
    require(!buffer || in_dram(buffer, bytes), "their buffers are in DRAM");
    require(within(offset, bytes, 0, 4 * MEGABYTE), "offsets are below 4 MB");
}

static void store(uint32_t offset, const void *words, uint32_t bytes)
{
    require(offset < fitted, "nothing is written past the chip's end");
    require(offset >= chip.image_bytes, "the firmware is not overwritten");
    if (!locked) {
        transfer(SIMCALL_WRITE, offset, words, bytes);
    }
    window_stale |= offset < MEGABYTE;
}

int rom_unlock(void)
{
    check_access(0, 0, 0);
    locked = 0;
    return 0;
}

int rom_read(uint32_t offset, uint32_t *words, uint32_t bytes)
{
    check_access(offset, words, bytes);
    transfer(SIMCALL_READ, offset, words, bytes);
    return 0;
}

int rom_erase_sector(uint32_t sector)
{
    static uint32_t erased[1024];
    check_access(sector << 12, 0, sizeof erased);
    fill(erased, sizeof erased, 0xFFFFFFFF);
    store(sector << 12, erased, sizeof erased);
    return 0;
}

int rom_write(uint32_t offset, const uint32_t *words, uint32_t bytes)
{
    static uint32_t page[64];
    check_access(offset, words, bytes);
    require(bytes <= sizeof page - (offset & 255), "a write stays within a page");
    transfer(SIMCALL_READ, offset & ~255u, page, sizeof page);
    for (uint32_t i = 0; i < 64; i++) {
        require(page[i] == 0xFFFFFFFF, "a page is written once after each erase");
    }
    store(offset, words, bytes);
    return 0;
}

static void check_uart(void)
{
    int is_set = pll[1] == 0x88 && pll[2] == 0x91;
    require(chip.crystal_mhz == 26 ? is_set : pll[1] == 0x08, "the bus runs at 80 MHz");
    require(value[CLKDIV] == 694 && value[CONF0] == 0x1C, "the UART is at 115200, 8N1");
    require(!unsettled_us && !value[INT_ENA], "the UART has settled, and is polled");
    require(!(value[DOUBLER] & 1) && cpu_mhz == 80, "the processor runs at 80 MHz");
    require(!(value[WATCHDOG] & 1), "the watchdog is off");
    idle_polls = 0;
}

/* A character leaves at every other poll. With nothing to do, it waits for the computer. */
static uint32_t uart_status(void)
{
    static uint32_t polls;
    if (boot_text) {
        return --boot_text << 16;
    }
    sending -= sending && ++polls & 1;
    if (!sending && input_at == input_count && ++idle_polls > 2) {
        simcall(SIMCALL_WRITE, 1, output, output_count);
        int32_t count = simcall(SIMCALL_READ, 0, input, sizeof input);
        require(count > 0, "");
        input_count = (uint32_t)count;
        input_at = output_count = 0;
    }
    return sending << 16 | (input_count - input_at);
}

static uint32_t *plain_register(uint32_t address)
{
    uint32_t i = 0;
    while (addresses[i] != address) {
        require(++i < KNOWN, "there is no exception, and no unknown register is touched");
    }
    return value + i;
}

static uint32_t load_register(uint32_t address)
{
    if (address == 0x60000000) {
        check_uart();
        require(input_at < input_count, "an empty FIFO is not read");
        return 0xABCDEF00 | input[input_at++];
    }
    return address == 0x6000001C ? uart_status() : *plain_register(address);
}

static void store_register(uint32_t address, uint32_t word)
{
    if (address == 0x60000000) {
        check_uart();
        require(++sending <= 128, "the transmit FIFO does not overflow");
        if (output_count == sizeof output) {
            simcall(SIMCALL_WRITE, 1, output, output_count);
            output_count = 0;
        }
        output[output_count++] = (uint8_t)word;
        return;
    }
    uint32_t *target = plain_register(address);
    if (target == value + CLKDIV) {
        change_clock();
    }
    require(target != value + SPI_CTRL || !cache_on, "the flash clock changes with the cache off");
    if (target == value + SPI_CMD) {
        require(word == 1u << 28 && !cache_on, "the only command reads the id, with the cache off");
        require(value[SPI_CTRL] == 0x5000313 && value[MUX] == 0xFF, "the id is read at 20 MHz");
        value[SPI_W0] = 0x164000 | chip.maker;
        return;
    }
    pulses += target == value + PULSE && *target & ~word & 1;
    *target = word;
}

/* Carries out the word load or store at `pc`, and returns the next instruction's address. */
uint32_t emulate(uint32_t *registers, const uint8_t *pc, uint32_t address)
{
    uint32_t opcode = pc[0] & 15u, kind = pc[1] >> 4, *operand = registers + (pc[0] >> 4);
    if (opcode == 8 || (opcode == 2 && kind == 2)) {
        *operand = load_register(address);
    } else {
        require(opcode == 9 || (opcode == 2 && kind == 6), "registers are accessed as words");
        store_register(address, *operand);
    }
    return (uint32_t)pc + (opcode == 2 ? 3 : 2);
}
