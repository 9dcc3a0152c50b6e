/* A sensor's side of dira's datagrams, in C99 with no heap and no library. Build it together with
 * dira_receiver.c, whose tags and serial framing it shares.
 *
 * Polls and the time go in, and readings come out. docs/reference/protocol.md is the specification.
 * `now` is always in microseconds, and may be a count of 32 bits that wraps. Nothing has to outlast
 * a restart. Call these functions from one context, or guard them.
 *
 *     static dira_sensor sensor;
 *     uint8_t reading[DIRA_READING_BYTES(LEVEL_OUTPUTS)];
 *     dira_sensor_init(&sensor, &level_pairing);
 *     for (;;) {
 *         if ((size = radio_read(bytes))) dira_poll(&sensor, bytes, size, micros());
 *         if (dira_until_reading(&sensor, micros()) == 0) {
 *             measure(values);
 *             while ((size = dira_reading(&sensor, values, reading))) radio_write(reading, size);
 *         }
 *     }
 */
#ifndef DIRA_SENSOR_H
#define DIRA_SENSOR_H

#include "dira_receiver.h"

#ifdef __cplusplus
extern "C" {
#endif

#define DIRA_POLL_BYTES 24
#define DIRA_READING_BYTES(outputs) (24 + 8 * (outputs))

/* What the gateway and this sensor share. `dira pair --c` writes it as NAME_pairing.h. */
typedef struct {
    uint8_t key[32];
    uint32_t period_us, index, outputs;
} dira_sensor_pairing;

typedef struct {
    uint32_t counts[DIRA_VERDICTS];

    /* The rest is private. */
    const dira_sensor_pairing *pairing;
    struct dira_key key;
    uint8_t newest[14];          /* the poll's header, up to its age */
    uint32_t began;              /* its step, on this clock */
    uint32_t heard[8], owed[8];  /* a bit for each channel */
} dira_sensor;

/* `pairing` must outlive the sensor. */
void dira_sensor_init(dira_sensor *sensor, const dira_sensor_pairing *pairing);

/* Give it each datagram as soon as it has come. DIRA_TIMELY is a poll that is to be answered. */
dira_verdict dira_poll(dira_sensor *sensor, const uint8_t *datagram, size_t size, int64_t now);

/* The microseconds until a reading is due, which is a period after its poll's step began: 0 if it
 * is due now, and -1 if none is wanted. One that is half a period overdue is given up. */
int32_t dira_until_reading(dira_sensor *sensor, int64_t now);

/* Write the next answer, and return its size. Call it until that is 0, since a poll that came on
 * several channels is answered on each. The channel is `datagram[1]`. There is one value for each
 * output, and NaN for one that has no reading. */
size_t dira_reading(dira_sensor *sensor, const double *values, uint8_t *datagram);

#ifdef __cplusplus
}
#endif
#endif
