/* The node on QEMU's lx106 core: the emulator's standard streams stand for the UART, and a file
 * for the flash. */
#include "kg_node.h"
#include "kg_nor.h"
#include "kg_stack.h"
#include "simulator.h"

#define FLASH_WINDOW ((uint32_t *)0x40200000u) /* Plain RAM here. */

static uint8_t output[256];
static uint32_t waiting;
static int32_t flash_file;

void kg_nor_load(uint32_t offset, void *data, uint32_t bytes)
{
    simulator_transfer(SIMCALL_READ, flash_file, offset, data, bytes);
}

void kg_nor_save(uint32_t offset, const void *data, uint32_t bytes)
{
    simulator_transfer(SIMCALL_WRITE, flash_file, offset, data, bytes);
}

void kg_nor_power_off(void)
{
    simcall(SIMCALL_EXIT, KG_NOR_POWER_CUT, 0, 0);
}

static void flush(void)
{
    for (uint32_t sent = 0; sent < waiting;) {
        int32_t count = simcall(SIMCALL_WRITE, 1, output + sent, waiting - sent);
        if (count <= 0) {
            break;
        }
        sent += (uint32_t)count;
    }
    waiting = 0;
}

static void write_bytes(const uint8_t *bytes, uint32_t count)
{
    while (count--) {
        output[waiting++] = *bytes++;
        if (waiting == sizeof output) {
            flush();
        }
    }
}

int main(void)
{
    static kg_port port = {
        KG_PORT_QEMU, write_bytes, simulator_ticks, SIMULATOR_TICKS_PER_SECOND, 0, kg_stack_bytes,
    };
    static kg_node node;
    static uint8_t input[128];
    int32_t count;

    kg_stack_paint();
    if ((flash_file = simulator_open(KG_NOR_FILE)) >= 0) {
        port.flash = kg_nor_start(FLASH_WINDOW);
    }
    kg_node_start(&node, &port, &kg_builtin_model);
    while ((count = simcall(SIMCALL_READ, 0, input, sizeof input)) > 0) {
        kg_nor_refresh();
        for (int32_t i = 0; i < count; i++) {
            kg_node_receive(&node, input[i]);
        }
        flush();
    }
    return 0;
}
