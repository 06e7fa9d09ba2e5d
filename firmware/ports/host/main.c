/* The node on this computer: standard input and output stand for the UART, and a file for the
 * flash. */
#define _POSIX_C_SOURCE 200809L
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>
#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#endif

#include "kg_node.h"
#include "kg_nor.h"

#define NANOSECONDS 1000000000u

static FILE *flash_file;

void kg_nor_load(uint32_t offset, void *data, uint32_t bytes)
{
    if (fseek(flash_file, (long)offset, SEEK_SET) || fread(data, 1, bytes, flash_file) != bytes) {
        exit(EXIT_FAILURE);
    }
}

void kg_nor_save(uint32_t offset, const void *data, uint32_t bytes)
{
    if (fseek(flash_file, (long)offset, SEEK_SET) || fwrite(data, 1, bytes, flash_file) != bytes) {
        exit(EXIT_FAILURE);
    }
}

void kg_nor_power_off(void)
{
    _exit(KG_NOR_POWER_CUT);
}

static void write_bytes(const uint8_t *bytes, uint32_t count)
{
    fwrite(bytes, 1, count, stdout);
}

static uint32_t nanoseconds(void)
{
#ifdef _WIN32
    return (uint32_t)clock() * (NANOSECONDS / CLOCKS_PER_SEC);
#else
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint32_t)now.tv_sec * NANOSECONDS + (uint32_t)now.tv_nsec;
#endif
}

int main(void)
{
    static kg_port port = {KG_PORT_HOST, write_bytes, nanoseconds, NANOSECONDS, 0, 0};
    static kg_node node;
    static uint32_t window[KG_NOR_WINDOW_BYTES / 4];
    static char output[4096];
    uint8_t input[256];
    ssize_t count;

#ifdef _WIN32 /* or it would rewrite line ends, and stop at Ctrl-Z */
    _setmode(STDIN_FILENO, _O_BINARY);
    _setmode(STDOUT_FILENO, _O_BINARY);
#endif
    setvbuf(stdout, output, _IOFBF, sizeof output);
    if ((flash_file = fopen(KG_NOR_FILE, "r+b"))) {
        setvbuf(flash_file, NULL, _IONBF, 0); /* The power may go at any time. */
        port.flash = kg_nor_start(window);
    }
    kg_node_start(&node, &port, &kg_builtin_model);
    while ((count = read(STDIN_FILENO, input, sizeof input)) > 0) {
        kg_nor_refresh();
        for (ssize_t i = 0; i < count; i++) {
            kg_node_receive(&node, input[i]);
        }
        fflush(stdout);
    }
    return 0;
}
