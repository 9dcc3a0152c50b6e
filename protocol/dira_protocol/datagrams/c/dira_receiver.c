/* See dira_receiver.h. The Python receiver does the same, and a test holds the two equal. */
#include "dira_receiver.h"

typedef union { double value; uint64_t bits; } binary64;

enum { COMMAND = 0x10, COMMAND_FOR_ACK, ACK, SKIP, POLL, READING, BEACON, HEADER = 16, TAG = 8 };
enum { AGE_STEPS = 256, MARK_BITS = 16, DRIFT_BITS = 12, HORIZON = 512 };
static const int64_t PATIENCE = 500000, WRAP = (int64_t)1 << 32;

static uint64_t little_endian(const uint8_t *at, int bytes) {
    uint64_t value = 0;
    while (bytes--) value = value << 8 | at[bytes];
    return value;
}

static int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
static int64_t most(int64_t a, int64_t b) { return a > b ? a : b; }

/* The time that one packet covers. */
static int64_t life_of(const dira_pairing *pairing) {
    return pairing->period_us * ((int64_t)pairing->plan_steps + pairing->hold_steps);
}

/* ---- SHA-256 (FIPS 180-4) and HMAC (RFC 2104) ---- */

typedef struct { uint32_t state[8], words[16], size; } sha256;

static const uint32_t INITIAL[8] = {
    0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
};
static const uint32_t ROUND[64] = {
    0x428a2f98, 0x71374491, 0xb5c0fbcf, 0xe9b5dba5, 0x3956c25b, 0x59f111f1, 0x923f82a4, 0xab1c5ed5,
    0xd807aa98, 0x12835b01, 0x243185be, 0x550c7dc3, 0x72be5d74, 0x80deb1fe, 0x9bdc06a7, 0xc19bf174,
    0xe49b69c1, 0xefbe4786, 0x0fc19dc6, 0x240ca1cc, 0x2de92c6f, 0x4a7484aa, 0x5cb0a9dc, 0x76f988da,
    0x983e5152, 0xa831c66d, 0xb00327c8, 0xbf597fc7, 0xc6e00bf3, 0xd5a79147, 0x06ca6351, 0x14292967,
    0x27b70a85, 0x2e1b2138, 0x4d2c6dfc, 0x53380d13, 0x650a7354, 0x766a0abb, 0x81c2c92e, 0x92722c85,
    0xa2bfe8a1, 0xa81a664b, 0xc24b8b70, 0xc76c51a3, 0xd192e819, 0xd6990624, 0xf40e3585, 0x106aa070,
    0x19a4c116, 0x1e376c08, 0x2748774c, 0x34b0bcb5, 0x391c0cb3, 0x4ed8aa4a, 0x5b9cca4f, 0x682e6ff3,
    0x748f82ee, 0x78a5636f, 0x84c87814, 0x8cc70208, 0x90befffa, 0xa4506ceb, 0xbef9a3f7, 0xc67178f2,
};

static uint32_t rotate(uint32_t x, int n) { return x >> n | x << (32 - n); }

static void compress(sha256 *hash) {
    uint32_t *s = hash->state, *w = hash->words;
    uint32_t a = s[0], b = s[1], c = s[2], d = s[3], e = s[4], f = s[5], g = s[6], h = s[7];
    for (int t = 0; t < 64; t++) {
        if (t >= 16) { /* the schedule overwrites the word of sixteen rounds ago */
            uint32_t x = w[(t - 15) & 15], y = w[(t - 2) & 15];
            w[t & 15] += (rotate(x, 7) ^ rotate(x, 18) ^ x >> 3) + w[(t - 7) & 15] +
                         (rotate(y, 17) ^ rotate(y, 19) ^ y >> 10);
        }
        uint32_t t1 = h + (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25)) + ((e & f) ^ (~e & g)) +
                      ROUND[t] + w[t & 15];
        uint32_t t2 = (rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22)) + ((a & b) | (c & (a | b)));
        h = g, g = f, f = e, e = d + t1, d = c, c = b, b = a, a = t1 + t2;
    }
    s[0] += a, s[1] += b, s[2] += c, s[3] += d, s[4] += e, s[5] += f, s[6] += g, s[7] += h;
}

/* Go on from the state after `size` bytes, which are whole blocks. */
static void resume(sha256 *hash, const uint32_t state[8], uint32_t size) {
    for (int k = 0; k < 8; k++) hash->state[k] = state[k];
    hash->size = size;
}

static void add_byte(sha256 *hash, uint8_t byte) {
    uint32_t *word = &hash->words[hash->size / 4 % 16];
    *word = (hash->size % 4 ? *word << 8 : 0) | byte;
    if (++hash->size % 64 == 0) compress(hash);
}

static void add(sha256 *hash, const uint8_t *bytes, size_t size) {
    while (size--) add_byte(hash, *bytes++);
}

static void add_little_endian(sha256 *hash, uint64_t value, int bytes) {
    for (; bytes--; value >>= 8) add_byte(hash, (uint8_t)value);
}

static void finish(sha256 *hash, uint8_t digest[32]) {
    uint64_t bits = 8 * (uint64_t)hash->size;
    add_byte(hash, 0x80);
    while (hash->size % 64 != 56) add_byte(hash, 0);
    for (int k = 56; k >= 0; k -= 8) add_byte(hash, (uint8_t)(bits >> k));
    for (int k = 0; k < 32; k++) digest[k] = (uint8_t)(hash->state[k / 4] >> (24 - k % 4 * 8));
}

static void hash_padded_key(uint32_t state[8], const uint8_t secret[32], uint8_t pad) {
    sha256 hash;
    resume(&hash, INITIAL, 0);
    for (int k = 0; k < 64; k++) add_byte(&hash, k < 32 ? secret[k] ^ pad : pad);
    for (int k = 0; k < 8; k++) state[k] = hash.state[k];
}

static void set_key(struct dira_key *key, const uint8_t secret[32]) {
    hash_padded_key(key->inner, secret, 0x36);
    hash_padded_key(key->outer, secret, 0x5c);
}

/* `hash` has gone on from the key's inner state, and has taken the message. */
static void finish_hmac(const struct dira_key *key, sha256 *hash, uint8_t digest[32]) {
    finish(hash, digest);
    resume(hash, key->outer, 64);
    add(hash, digest, 32);
    finish(hash, digest);
}

static void hmac(const struct dira_key *key, const uint8_t *bytes, size_t size,
                 uint8_t digest[32]) {
    sha256 hash;
    resume(&hash, key->inner, 64);
    add(&hash, bytes, size);
    finish_hmac(key, &hash, digest);
}

void dira_derive_key(struct dira_key *key, const uint8_t secret[32], const char *label,
                     const uint32_t *words, size_t count, const double *trim, size_t inputs) {
    uint8_t derived[32];
    sha256 hash;
    set_key(key, secret);
    resume(&hash, key->inner, 64);
    add(&hash, (const uint8_t *)label, 16);
    for (size_t k = 0; k < count; k++) add_little_endian(&hash, words[k], k ? 4 : 8);
    for (size_t k = 0; k < inputs; k++) {
        binary64 input = {trim[k]};
        add_little_endian(&hash, input.bits, 8);
    }
    finish_hmac(key, &hash, derived);
    set_key(key, derived);
}

void dira_seal(const struct dira_key *key, uint8_t *datagram, size_t size) {
    uint8_t digest[32];
    hmac(key, datagram, size - TAG, digest);
    for (size_t k = 0; k < TAG; k++) datagram[size - TAG + k] = digest[k];
}

/* It takes the same time wherever the tag is wrong. */
int dira_proven(const struct dira_key *key, const uint8_t *datagram, size_t size) {
    uint8_t digest[32], difference = 0;
    hmac(key, datagram, size - TAG, digest);
    for (size_t k = 0; k < TAG; k++) difference |= digest[k] ^ datagram[size - TAG + k];
    return difference == 0;
}

/* ---- The gateway's clock ---- */

/* The most that two clocks can part in this time. */
static int64_t drift(int64_t span) { return most(0, span) >> DRIFT_BITS; }

/* Whether this datagram completes a run of `needed`, over `span`, whose transits (arrival less
 * sending) `fall` below the first and `rise` above the least by no more than that. A live stream is
 * so steady, and a backlog is not. */
static int completes(struct dira_run *run, int64_t fall, int64_t rise, int64_t span, int64_t needed,
                     int64_t transit, int64_t now) {
    int slower = transit > run->least + rise;
    if (run->count && slower && now - run->agreed <= PATIENCE / 2) return 0; /* jitter, so far */
    int agrees = run->count && !slower && transit >= run->first - fall;
    run->count++, run->agreed = now;
    int complete = agrees && run->count >= needed && now - run->since >= span;
    run->least = agrees ? least(run->least, transit) : transit;
    if (complete || !agrees) run->count = 1, run->first = run->least, run->since = now;
    return complete;
}

/* A transit over the least so far. */
static int64_t excess(const struct dira_clock *clock, int64_t transit, int64_t now) {
    return clock->started ? transit - clock->offset - drift(now - clock->seen) : 0;
}

/* How long a datagram was held up on its way, or -1 while that cannot be told. The measure is the
 * quickest recent one, once others have borne it out. It is given up only for a long steady
 * run that it would make useless, as after a halt of the gateway's clock. */
static int64_t lag_of(dira_receiver *rx, int64_t sent, int64_t age, int64_t now) {
    struct dira_clock *clock = &rx->clock;
    int64_t period = rx->pairing->period_us, life = life_of(rx->pairing), transit = now - sent;
    int64_t lag = excess(clock, transit, now), lasting = most(PATIENCE, period / 2);
    int64_t quarter = period / 4;
    int64_t jitter = most(period / 2, least(life / 2, PATIENCE / 16));
    if (lag <= 0) clock->offset = transit, clock->seen = now, clock->started = 1;
    if (lag <= 0 || age + lag < life) {
        clock->useless.count = 0;
    } else if (completes(&clock->useless, jitter, jitter, lasting,
                         least(4, most(2, 1 + 2 * PATIENCE / period)), transit, now)) {
        clock->offset = clock->useless.least, clock->seen = now, clock->useless.count = 0;
        lag = transit - clock->offset, rx->clock_resets++;
    }

    if (lag < -quarter || now - clock->heard > HORIZON * period)
        clock->trusted = 0, clock->long_run.count = 0;
    clock->heard = now;
    int64_t span = least(period + period / 2, lasting);
    clock->trusted |= completes(&clock->short_run, quarter, quarter, span, 2, transit, now);
    clock->trusted |= completes(&clock->long_run, quarter, life, PATIENCE / 8, 5, transit, now);
    return clock->trusted ? most(0, lag) : -1;
}

/* A step back by over half of a 32-bit count is that count's wrap. */
static int64_t unwrapped(dira_receiver *rx, int64_t now) {
    if (now - rx->given > -WRAP && now - rx->given < -WRAP / 2) rx->wrapped += WRAP;
    rx->given = now;
    return now + rx->wrapped;
}

/* ---- The receiver ---- */

/* On the scale of the marks. */
static uint64_t position(uint32_t epoch, int64_t began, uint64_t ahead) {
    uint64_t units = (uint64_t)(began >> MARK_BITS) + ahead;
    return (uint64_t)epoch << 32 | (units < UINT32_MAX ? units : UINT32_MAX);
}

/* A gateway that has started again has the same clock as before, unless it is far `off`. */
static void advance(dira_receiver *rx, uint32_t epoch, int64_t began, int64_t off) {
    if (epoch != rx->epoch && most(off, -off) > rx->pairing->period_us / 4) {
        rx->clock.started = rx->clock.trusted = 0;
        rx->clock.short_run.count = rx->clock.long_run.count = 0;
    }
    rx->epoch = epoch, rx->began = began, rx->step_ends = 0;
    if (position(epoch, began, rx->reserve / 2) >= rx->mark)
        rx->mark = position(epoch, began, rx->reserve + 1);
}

/* The last entry outlasts its step until the next packet is a quarter of a period overdue, so that
 * jitter opens no gap of trim. That is three quarters of a period at most. */
static dira_verdict enqueue(dira_receiver *rx, const uint8_t *values, int64_t age, int64_t now) {
    const dira_pairing *pairing = rx->pairing;
    int64_t period = pairing->period_us, span = life_of(pairing);
    if (age >= span) return DIRA_EXPIRED;
    for (size_t k = 0; k < pairing->inputs * pairing->plan_steps; k++) {
        binary64 input;
        input.bits = little_endian(values + 8 * k, 8);
        rx->queue.plan[k] = input.value;
    }
    rx->queue.began = now - age;
    rx->queue.life = span + least(age % period + period / 4, period - period / 4);
    rx->queue.position = position(rx->epoch, rx->began, 0);
    if (age >= period) return DIRA_ENTERED_LATE;
    rx->step_ends = now - age + period;
    return DIRA_TIMELY;
}

static dira_verdict judge(dira_receiver *rx, const uint8_t *datagram, size_t size, int64_t now) {
    const dira_pairing *pairing = rx->pairing;
    if (size < HEADER + TAG || datagram[0] < COMMAND || datagram[0] > BEACON) return DIRA_MALFORMED;
    if (datagram[0] >= ACK && datagram[0] <= READING) return DIRA_FOREIGN;
    if (little_endian(datagram + 2, 2) != pairing->index) return DIRA_FOREIGN;
    size_t values = datagram[0] == BEACON ? 0 : pairing->inputs * pairing->plan_steps;
    if (size != DIRA_COMMAND_BYTES(values)) return DIRA_MALFORMED;
    if (!dira_proven(&rx->key, datagram, size)) return DIRA_FORGED;
    for (size_t at = HEADER; at < size - TAG; at += 8) /* by the bits, for -ffast-math */
        if ((little_endian(datagram + at + 6, 2) & 0x7ff0) == 0x7ff0) return DIRA_MALFORMED;

    uint32_t epoch = (uint32_t)little_endian(datagram + 4, 4);
    int64_t began = (int64_t)little_endian(datagram + 8, 6);
    if (epoch < rx->epoch || (epoch == rx->epoch && began < rx->began)) return DIRA_REPLAYED;
    if (position(epoch, began, 0) < rx->floor) return DIRA_REPLAYED;
    if (epoch == rx->epoch && began == rx->began) return DIRA_REPEATED;

    int64_t age = (int64_t)little_endian(datagram + 14, 2) * pairing->period_us / AGE_STEPS;
    advance(rx, epoch, began, excess(&rx->clock, now - began - age, now));
    int64_t lag = lag_of(rx, began + age, values ? age : 0, now);
    if (!values) return DIRA_BEACON;
    return lag < 0 ? DIRA_UNSYNCHRONISED : enqueue(rx, datagram + HEADER, age + lag, now);
}

void dira_init(dira_receiver *rx, const dira_pairing *pairing, double *plan, uint64_t stored,
               uint64_t reserve_us) {
    /* Through `volatile`, or the compiler would call the library's memset. */
    for (size_t k = 0; k < sizeof *rx; k++) ((volatile uint8_t *)rx)[k] = 0;
    rx->pairing = pairing;
    rx->queue.plan = plan;
    rx->mark = rx->stored = rx->floor = stored;
    rx->reserve = reserve_us >> MARK_BITS;
    const uint32_t terms[] = {pairing->period_us, pairing->index, pairing->inputs,
                              pairing->plan_steps, pairing->hold_steps};
    dira_derive_key(&rx->key, pairing->key, "dira datagram v1", terms, 5, pairing->trim,
                    pairing->inputs);
}

/* An answer repeats a command's channel, actuator and epoch. `times` is its `began` and `age`. */
static void answer(dira_receiver *rx, uint8_t kind, const uint8_t *command, uint64_t times) {
    for (int k = 0; k < 8; k++) rx->ack[k] = k ? command[k] : kind;
    for (int k = 8; k < HEADER; k++, times >>= 8) rx->ack[k] = (uint8_t)times;
    dira_seal(&rx->key, rx->ack, rx->ack_size = DIRA_ACK_BYTES);
}

dira_verdict dira_receive(dira_receiver *rx, const uint8_t *datagram, size_t size, int64_t now) {
    now = unwrapped(rx, now);
    dira_verdict verdict = judge(rx, datagram, size, now);
    int in_step = (verdict == DIRA_TIMELY || verdict == DIRA_REPEATED) && now < rx->step_ends;
    rx->counts[verdict]++;
    rx->ack_size = 0;
    if (in_step && datagram[0] == COMMAND_FOR_ACK)
        answer(rx, ACK, datagram, little_endian(datagram + 8, 8));
    /* Since the start, all has been below the mark. The gateway can skip the reserve. */
    if (verdict == DIRA_REPLAYED && !rx->epoch && !rx->began &&
        little_endian(datagram + 4, 4) == rx->floor >> 32)
        answer(rx, SKIP, datagram, (rx->floor & UINT32_MAX) << MARK_BITS);
    return verdict;
}

const double *dira_inputs(dira_receiver *rx, int64_t now) {
    const dira_pairing *pairing = rx->pairing;
    int64_t age = unwrapped(rx, now) - rx->queue.began;
    age += drift(age);
    if (age < 0) rx->queue.life = 0; /* the clock has gone back, and would come to this again */
    if (age < 0 || age >= rx->queue.life || rx->queue.position >= rx->stored) return pairing->trim;
    size_t entry = (size_t)least(age / pairing->period_us, pairing->plan_steps - 1);
    return rx->queue.plan + entry * pairing->inputs;
}

/* ---- The serial line: a CRC-16 follows each datagram, and COBS removes the zeros ---- */

static uint16_t add_to_crc(uint16_t crc, uint8_t byte) {
    unsigned bits = crc ^ (unsigned)byte << 8;
    for (int k = 0; k < 8; k++) bits = bits << 1 ^ (bits & 0x8000 ? 0x1021 : 0);
    return (uint16_t)bits;
}

static void keep(dira_deframer *line, uint8_t byte) {
    line->crc = add_to_crc(line->size ? line->crc : 0xffff, byte);
    if (line->size < line->capacity) line->bytes[line->size] = byte;
    if (line->size <= line->capacity) line->size++;
}

size_t dira_deframe(dira_deframer *line, uint8_t byte) {
    if (byte == 0) {
        size_t size = line->size;
        int sound = line->left == 0 && size > 2 && line->crc == 0;
        if (line->code && !sound) line->damaged++;
        line->size = line->code = line->left = 0;
        return sound && size <= line->capacity ? size - 2 : 0;
    }
    if (line->left) {
        keep(line, byte);
        line->left--;
    } else {
        if (line->code && line->code != 0xff) keep(line, 0);
        line->code = byte;
        line->left = (uint8_t)(byte - 1);
    }
    return 0;
}

size_t dira_frame(uint8_t *frame, const uint8_t *datagram, size_t size) {
    uint16_t crc = 0xffff;
    size_t code = 1, end = 2; /* where the open block's code goes, and its next byte */
    for (size_t k = 0; k < size; k++) crc = add_to_crc(crc, datagram[k]);
    for (size_t k = 0; k < size + 2; k++) {
        uint8_t byte = k < size ? datagram[k] : (uint8_t)(k == size ? crc >> 8 : crc);
        if (byte) frame[end++] = byte;
        if (!byte || end - code == 0xff) {
            frame[code] = (uint8_t)(end - code);
            code = end++;
        }
    }
    frame[code] = (uint8_t)(end - code);
    frame[0] = frame[end] = 0;
    return end + 1;
}
