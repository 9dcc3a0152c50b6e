/* See dira_sensor.h. The Python responder does the same, and a test holds the two equal. */
#include "dira_sensor.h"

enum { FIRST_KIND = 0x10, KIND_POLL = 0x14, KIND_READING = 0x15, LAST_KIND = 0x16 };
enum { AT_CHANNEL = 1, AT_NODE = 2, AT_EPOCH = 4, AT_BEGAN = 8, AT_AGE = 14, AT_VALUES = 16 };

/* Above 0 if the field from `start` to `end` is greater in `a` than in `b`, and below if less. */
static int compare(const uint8_t *a, const uint8_t *b, int start, int end) {
    while (--end > start && a[end] == b[end]) {}
    return a[end] - b[end];
}

static uint32_t two_bytes(const uint8_t *at) { return at[0] | (uint32_t)at[1] << 8; }

static dira_verdict judge_poll(dira_sensor *sensor, const uint8_t *poll, size_t size, int64_t now) {
    const dira_sensor_pairing *pairing = sensor->pairing;
    if (size < DIRA_POLL_BYTES || poll[0] < FIRST_KIND || poll[0] > LAST_KIND)
        return DIRA_MALFORMED;
    if (poll[0] != KIND_POLL || two_bytes(poll + AT_NODE) != pairing->index) return DIRA_FOREIGN;
    if (size != DIRA_POLL_BYTES) return DIRA_MALFORMED;
    if (!dira_proven(&sensor->key, poll, size)) return DIRA_FORGED;

    int later = compare(poll, sensor->newest, AT_EPOCH, AT_BEGAN);
    if (!later) later = compare(poll, sensor->newest, AT_BEGAN, AT_AGE);
    if (later < 0) return DIRA_REPLAYED;
    if (later > 0) {
        uint64_t age = (uint64_t)two_bytes(poll + AT_AGE) * pairing->period_us / 256;
        sensor->began = (uint32_t)((uint64_t)now - age);
        /* Through `volatile`, or the compiler would call the library's memcpy and memset. */
        volatile dira_sensor *same = sensor;
        for (int k = 0; k < AT_AGE; k++) same->newest[k] = poll[k];
        for (int k = 0; k < 8; k++) same->heard[k] = 0, same->owed[k] = 0;
    }
    uint32_t word = poll[AT_CHANNEL] / 32, bit = (uint32_t)1 << poll[AT_CHANNEL] % 32;
    if (sensor->heard[word] & bit) return DIRA_REPEATED;
    sensor->heard[word] |= bit, sensor->owed[word] |= bit;
    return DIRA_TIMELY;
}

void dira_sensor_init(dira_sensor *sensor, const dira_sensor_pairing *pairing) {
    const uint32_t terms[] = {pairing->period_us, pairing->index, pairing->outputs};
    for (size_t k = 0; k < sizeof *sensor; k++) ((volatile uint8_t *)sensor)[k] = 0;
    sensor->pairing = pairing;
    dira_derive_key(&sensor->key, pairing->key, "dira readings v1", terms, 3, NULL, 0);
}

dira_verdict dira_poll(dira_sensor *sensor, const uint8_t *datagram, size_t size, int64_t now) {
    dira_verdict verdict = judge_poll(sensor, datagram, size, now);
    sensor->counts[verdict]++;
    return verdict;
}

int32_t dira_until_reading(dira_sensor *sensor, int64_t now) {
    uint32_t period = sensor->pairing->period_us, age = (uint32_t)now - sensor->began, any = 0;
    for (int k = 0; k < 8; k++) any |= sensor->owed[k] *= age < period + period / 2;
    return !any ? -1 : age < period ? (int32_t)(period - age) : 0;
}

size_t dira_reading(dira_sensor *sensor, const double *values, uint8_t *datagram) {
    size_t outputs = sensor->pairing->outputs, channel = 0;
    while (!(sensor->owed[channel / 32] >> channel % 32 & 1))
        if (++channel == 256) return 0;
    sensor->owed[channel / 32] ^= (uint32_t)1 << channel % 32;

    for (int k = 0; k < AT_VALUES; k++) datagram[k] = k < AT_AGE ? sensor->newest[k] : 0;
    datagram[0] = KIND_READING, datagram[AT_CHANNEL] = (uint8_t)channel;
    for (size_t k = 0; k < 8 * outputs; k++) {
        union { double value; uint64_t bits; } number = {values[k / 8]};
        datagram[AT_VALUES + k] = (uint8_t)(number.bits >> k % 8 * 8);
    }
    dira_seal(&sensor->key, datagram, DIRA_READING_BYTES(outputs));
    return DIRA_READING_BYTES(outputs);
}
