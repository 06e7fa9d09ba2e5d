/* The registers and ROM routines that the bare-metal port uses. link.ld places the routines. */
#ifndef KG_ESP8266_H
#define KG_ESP8266_H

#include <stdint.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))

#define CPU_DOUBLER REGISTER(0x3FF00014u) /* Bit 0: 160 MHz. */
#define EFUSE_2 REGISTER(0x3FF00058u)
#define UART_FIFO REGISTER(0x60000000u)
#define UART_INT_ENA REGISTER(0x6000000Cu)
#define UART_CLKDIV REGISTER(0x60000014u)
#define UART_STATUS REGISTER(0x6000001Cu)
#define UART_CONF0 REGISTER(0x60000020u)
#define SPI0_CMD REGISTER(0x60000200u) /* A command's bit clears when it is done. */
#define SPI0_CTRL REGISTER(0x60000208u)
#define SPI0_USER REGISTER(0x6000021Cu)
#define SPI0_W0 REGISTER(0x60000240u)
#define IOMUX_CONF REGISTER(0x60000800u)
#define WATCHDOG_CTRL REGISTER(0x60000900u) /* Bit 0: on. */
/* Undocumented: the Arduino core has the SDK's phy_get_bb_evm write them. */
#define PHY_PULSE REGISTER(0x60000D48u)
#define PHY_SETTING REGISTER(0x60009D74u)

#define UART_RX_COUNT(status) ((status) & 0xFFu)
#define UART_TX_COUNT(status) ((status) >> 16 & 0xFFu)
#define UART_TX_FULL 127u
#define UART_8N1 0x1Cu
#define UART_FIFO_RESETS (3u << 17)

#define SPI_READ_ID (1u << 28) /* The chip's JEDEC id comes to SPI0_W0, with its maker lowest. */
#define SPI_CLOCK_BITS 0x1FFFu
#define SPI_20_MHZ 0x0313u
#define SPI_40_MHZ 0x0101u
#define MAKER_XMC 0x20u

#define FLASH_WINDOW 0x40200000u /* The first megabyte of flash, while the cache is on. */

void Cache_Read_Enable(uint32_t address_bit_20, uint32_t address_bit_21, uint32_t is_32_kb);
void Cache_Read_Disable(void);
/* These return 0 on success, and need the cache off. */
int SPIRead(uint32_t offset, uint32_t *words, uint32_t bytes);
int SPIWrite(uint32_t offset, const uint32_t *words, uint32_t bytes);
int SPIEraseSector(uint32_t sector);
int SPIUnlock(void);
void rom_i2c_writeReg(uint32_t block, uint32_t host, uint32_t number, uint32_t value);
void ets_update_cpu_frequency(uint32_t megahertz);
void ets_delay_us(uint32_t microseconds);

#endif
