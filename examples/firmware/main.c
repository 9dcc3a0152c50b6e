/* A compiled controller, its actuators' receivers and its wireless sensors, with the plant behind
 * a serial port.
 *
 * On a rig, each actuator and each sensor has its own board. Here they share this one, and run.py
 * is the plant, the gateway and the radio between them. It also says what time it is.
 *
 * Each frame on the line starts with a letter, and its numbers are little-endian:
 *
 *     to the board                           its answer
 *                                            T, the self-test's status, once at the start
 *     Y, the readings, the reference, the    D, ticks, stack, status, the schedule, the polls,
 *        loads (NaN for what did not come)      the plan
 *     P, the time, a datagram from the air
 *     U, the time                            U, the inputs that the actuators apply
 *     M, the time, what there is to measure  R and a datagram for each reading that is due, then M
 */
#include <math.h>
#include <string.h>

#include "board.h"
#include "ctl.h"
#include "dira_receiver.h"
#include "pairings.h" /* pairings[CTL_ACTUATORS], and sensor_pairings[WIRELESS] if there are any */

enum {
    VALUES = CTL_PLAN_STEPS * CTL_INPUTS,
    GIVEN = CTL_OUTPUTS + CTL_TRACKED + CTL_LOADS,
    /* More than any frame holds. */
    ROOM = 16 + 4 * CTL_CHANNELS + 8 * GIVEN + DIRA_COMMAND_BYTES(VALUES),
    RESERVE_US = 2000000
};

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

/* ---- The controller ---- */

static ctl_memory memory;
static ctl_real given[GIVEN], plan[VALUES];
static int16_t schedule[CTL_CHANNELS];
static int32_t status;

static void step(void)
{
    ctl_options options = {0};
#if CTL_SENSORS
    uint8_t came[CTL_OUTPUTS];

    for (int i = 0; i < CTL_OUTPUTS; i++) came[i] = !isnan(given[i]);
    options.sensors = came;
#endif
#if CTL_LOADS
    options.loads = given + CTL_OUTPUTS + CTL_TRACKED;
#endif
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
#if CTL_SENSORS
    for (int j = 0; j < CTL_CHANNELS; j++) append(&(int16_t){(int16_t)memory.polls[j]}, 2);
#endif
    append(plan, sizeof plan);
    send();
}

/* ---- The actuators. As on a radio, each node hears every datagram, and takes only its own. ---- */

static dira_receiver receivers[CTL_ACTUATORS];

static void start_actuators(void)
{
    static const int first[] = CTL_FIRST_INPUTS;
    static double queues[VALUES];

    for (int i = 0; i < CTL_ACTUATORS; i++) {
        dira_init(&receivers[i], pairings[i], queues + CTL_PLAN_STEPS * first[i], 0, RESERVE_US);
    }
}

static void hear_command(const uint8_t *datagram, size_t size, int64_t now)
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

/* ---- The sensors ---- */

#if CTL_SENSORS
static dira_sensor sensors[WIRELESS];

static void start_sensors(void)
{
    for (int s = 0; s < WIRELESS; s++) dira_sensor_init(&sensors[s], sensor_pairings[s]);
}

static void hear_poll(const uint8_t *datagram, size_t size, int64_t now)
{
    for (int s = 0; s < WIRELESS; s++) dira_poll(&sensors[s], datagram, size, now);
}

/* `outputs` are all of the plant's, as doubles. A real sensor reads its converter instead. */
static void measure(const uint8_t *outputs, int64_t now)
{
    static const int first[] = CTL_FIRST_OUTPUTS;
    double values[CTL_OUTPUTS];
    uint8_t reading[DIRA_READING_BYTES(CTL_OUTPUTS)];
    size_t size;

    memcpy(values, outputs, sizeof values);
    for (int s = 0; s < WIRELESS; s++) {
        const double *own = values + first[sensor_pairings[s]->index];

        if (dira_until_reading(&sensors[s], now) != 0) continue;
        while ((size = dira_reading(&sensors[s], own, reading))) {
            append("R", 1);
            append(reading, size);
            send();
        }
    }
    append("M", 1);
    send();
}
#endif

int main(void)
{
    static uint8_t bytes[ROOM];
    dira_deframer line = {.bytes = bytes, .capacity = sizeof bytes};

    start_actuators();
#if CTL_SENSORS
    start_sensors();
#endif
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
        if (bytes[0] == 'P' && size > 9) hear_command(bytes + 9, size - 9, now);
        if (bytes[0] == 'U' && size == 9) actuate(now);
#if CTL_SENSORS
        if (bytes[0] == 'P' && size > 9) hear_poll(bytes + 9, size - 9, now);
        if (bytes[0] == 'M' && size == 9 + CTL_OUTPUTS * sizeof(double)) measure(bytes + 9, now);
#endif
    }
}
