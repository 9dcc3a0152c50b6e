/* A compiled controller and its actuators' receivers, with the plant behind a serial port.
 *
 * On a rig, each receiver is on its actuator's own board. Here they share this one, and run.py is
 * the plant, the gateway and the radio between them. It also says what time it is.
 *
 * Each frame on the line starts with a letter, and its numbers are little-endian:
 *
 *     to the board                           its answer
 *                                            T, the self-test's status, once at the start
 *     Y, the readings, the reference         D, ticks, stack, status, the schedule, the plan
 *     P, the time, a datagram from the air
 *     U, the time                            U, the inputs that the actuators apply
 */
#include <string.h>

#include "board.h"
#include "ctl.h"
#include "dira_receiver.h"
#include "pairings.h" /* pairings[CTL_ACTUATORS] */

enum {
    VALUES = CTL_PLAN_STEPS * CTL_INPUTS,
    /* More than any frame holds. */
    ROOM = 16 + 2 * CTL_CHANNELS + 8 * (CTL_OUTPUTS + CTL_TRACKED) + DIRA_COMMAND_BYTES(VALUES),
    RESERVE_US = 2000000
};

static ctl_memory memory;
static ctl_real given[CTL_OUTPUTS + CTL_TRACKED], plan[VALUES];
static int16_t schedule[CTL_CHANNELS];
static int32_t status;

static const int first_inputs[] = CTL_FIRST_INPUTS;
static dira_receiver receivers[CTL_ACTUATORS];
static double queues[VALUES];

static uint8_t answer[ROOM];
static size_t answer_size;

static void append(const void *part, size_t size)
{
    memcpy(answer + answer_size, part, size);
    answer_size += size;
}

static void send(void)
{
    static uint8_t frame[DIRA_FRAME_BYTES(ROOM)];
    const size_t size = dira_frame(frame, answer, answer_size);

    for (size_t i = 0; i < size; i++) serial_write(frame[i]);
    answer_size = 0;
}

static void step(void)
{
    ctl_options options = {0};

    if (CTL_TRACKED > 0) options.reference = given + CTL_OUTPUTS;
    status = ctl_step(&memory, given, &options, schedule, plan);
}

static void decide(const uint8_t *readings)
{
    board_usage usage;

    memcpy(given, readings, sizeof given);
    usage = board_measure(step);
    append("D", 1);
    append(&usage, sizeof usage);
    append(&status, sizeof status);
    append(schedule, sizeof schedule);
    append(plan, sizeof plan);
    send();
}

/* As on a radio, every receiver hears every datagram, and takes only its own. */
static void receive(const uint8_t *datagram, size_t size, int64_t now)
{
    for (dira_receiver *rx = receivers; rx < receivers + CTL_ACTUATORS; rx++) {
        dira_receive(rx, datagram, size, now);
        rx->stored = rx->mark; /* a real board writes it to flash first */
    }
}

static void actuate(int64_t now)
{
    append("U", 1);
    for (int i = 0; i < CTL_ACTUATORS; i++) {
        append(dira_inputs(&receivers[i], now), pairings[i]->inputs * sizeof(double));
    }
    send();
}

int main(void)
{
    static uint8_t bytes[ROOM];
    dira_deframer line = {.bytes = bytes, .capacity = sizeof bytes};

    for (int i = 0; i < CTL_ACTUATORS; i++) {
        dira_init(&receivers[i], pairings[i], queues + CTL_PLAN_STEPS * first_inputs[i], 0, RESERVE_US);
    }
    status = ctl_self_test(&memory); /* which leaves the memory reset */
    append("T", 1);
    append(&status, sizeof status);
    send();
    if (status != CTL_OK) return 1;

    for (;;) {
        const size_t size = dira_deframe(&line, serial_read());
        int64_t now;

        if (size < 1 + sizeof(ctl_real)) continue;
        memcpy(&now, bytes + 1, sizeof now);
        if (bytes[0] == 'Y' && size == 1 + sizeof given) decide(bytes + 1);
        if (bytes[0] == 'P' && size > 9) receive(bytes + 9, size - 9, now);
        if (bytes[0] == 'U' && size == 9) actuate(now);
    }
}
