/* All that depends on the board. To move the firmware to yours, replace board.c and board.ld. */
#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

uint8_t serial_read(void);
void serial_write(uint8_t byte);

typedef struct {
    uint32_t ticks, stack_bytes;
} board_usage;

/* Run a job, and say how much time and stack it took. */
board_usage board_measure(void (*job)(void));

#endif
