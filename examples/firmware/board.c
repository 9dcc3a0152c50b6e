/* Arm's MPS2 board with a Cortex-M4F (AN386), as QEMU emulates it. */
#include "board.h"

#include <stddef.h>

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define UART_DATA REGISTER(0x40004000)
#define UART_STATE REGISTER(0x40004004)
#define UART_CONTROL REGISTER(0x40004008)
#define UART_CLEAR REGISTER(0x4000400c)
#define UART_DIVIDER REGISTER(0x40004010)
#define SYSTICK_CONTROL REGISTER(0xe000e010)
#define SYSTICK_RELOAD REGISTER(0xe000e014)
#define SYSTICK_VALUE REGISTER(0xe000e018)
#define INTERRUPT_ENABLE REGISTER(0xe000e100)
#define INTERRUPT_CLEAR REGISTER(0xe000e280)
#define RESET_CONTROL REGISTER(0xe000ed0c)
#define COPROCESSOR_ACCESS REGISTER(0xe000ed88)

enum { TRANSMIT = 1, RECEIVE = 2, RECEIVE_INTERRUPT = 8, UART_LINE = 1 };
enum { TICKS = 0xffffff, PAINT = 0x5aa55aa5 };

extern uint32_t data_image[], data_start[], data_end[], bss_start[], bss_end[];
int main(void);
void board_start(void);

static void restart(void)
{
    for (;;) RESET_CONTROL = 0x05fa0004;
}

/* Reset, and then the two exceptions that cannot be switched off. */
__attribute__((section(".vectors"), used))
static void (*const vectors[])(void) = {board_start, restart, restart};

void board_start(void)
{
    COPROCESSOR_ACCESS |= 0xfu << 20; /* the floating-point unit */
    __asm__ volatile("dsb\n isb" ::: "memory");
    for (ptrdiff_t i = 0; i < data_end - data_start; i++) data_start[i] = data_image[i];
    for (ptrdiff_t i = 0; i < bss_end - bss_start; i++) bss_start[i] = 0;
    UART_DIVIDER = 25; /* 1 Mbaud */
    UART_CONTROL = TRANSMIT | RECEIVE | RECEIVE_INTERRUPT;
    __asm__ volatile("cpsid i"); /* an interrupt only wakes the processor, and runs no handler */
    INTERRUPT_ENABLE = UART_LINE;
    SYSTICK_RELOAD = TICKS;
    SYSTICK_CONTROL = 5; /* on the processor's clock, with no interrupt */
    main();
    restart();
}

uint8_t serial_read(void)
{
    while (!(UART_STATE & RECEIVE)) {
        __asm__ volatile("wfi");
        UART_CLEAR = RECEIVE;
        INTERRUPT_CLEAR = UART_LINE;
    }
    return (uint8_t)UART_DATA;
}

void serial_write(uint8_t byte)
{
    while (UART_STATE & TRANSMIT) {}
    UART_DATA = byte;
}

/* The free stack is painted first. The job's depth is where the paint is gone. */
board_usage board_measure(void (*job)(void))
{
    volatile uint32_t *top, *word;
    board_usage usage;

    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (word = bss_end; word < top; word++) *word = PAINT;
    usage.ticks = SYSTICK_VALUE;
    job();
    usage.ticks = (usage.ticks - SYSTICK_VALUE) & TICKS;
    for (word = bss_end; word < top && *word == PAINT; word++) {}
    usage.stack_bytes = (uint32_t)(top - word) * sizeof *word;
    return usage;
}
