/* The node on QEMU's RV32IMC and Cortex-M0 cores, with no flash. Semihosting is its serial line. */
#include "kg_node.h"

enum { SYS_OPEN = 1, SYS_WRITE = 5, SYS_READ = 6, SYS_EXIT = 0x18 };

void run(void);

#ifdef __riscv
__asm__(".section .start, \"ax\"\n la sp, stack_top\n j run\n .text");

static uint32_t __attribute__((noinline)) semihost(uint32_t request, const void *arguments)
{
    register uint32_t a0 __asm__("a0") = request;
    register const void *a1 __asm__("a1") = arguments;
    __asm__ volatile(".balign 16\n .option push\n .option norvc\n"
                     "slli x0, x0, 0x1f\n ebreak\n srai x0, x0, 7\n .option pop"
                     : "+r"(a0) : "r"(a1) : "memory");
    return a0;
}
#else
/* A fault, such as a misaligned load, finds no handler and ends the emulator. */
__asm__(".section .start, \"a\"\n .word stack_top, run, 0, 0\n .text");

static uint32_t semihost(uint32_t request, const void *arguments)
{
    register uint32_t r0 __asm__("r0") = request;
    register const void *r1 __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}
#endif

static uint32_t call(uint32_t request, uint32_t first, uint32_t second, uint32_t third)
{
    const uint32_t arguments[] = {first, second, third};
    return semihost(request, arguments);
}

static void write_bytes(const uint8_t *bytes, uint32_t count)
{
    static uint32_t output;
    output = output ? output : call(SYS_OPEN, (uint32_t)":tt", 4, 3);
    call(SYS_WRITE, output, (uint32_t)bytes, count);
}

static uint32_t no_ticks(void)
{
    return 0;
}

void run(void)
{
    static const kg_port port = {KG_PORT_HOST, write_bytes, no_ticks, 1000, 0, 0};
    static kg_node node;
    static uint8_t bytes[128];
    const uint32_t input = call(SYS_OPEN, (uint32_t)":tt", 0, 3);
    kg_node_start(&node, &port, &kg_builtin_model);
    for (uint32_t unread; (unread = call(SYS_READ, input, (uint32_t)bytes, sizeof bytes)) < 128;) {
        for (uint32_t i = 0; i < sizeof bytes - unread; i++) {
            kg_node_receive(&node, bytes[i]);
        }
    }
    semihost(SYS_EXIT, 0);
}
