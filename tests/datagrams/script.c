/* Any bytes are a script of events for the C receiver. receiver_script.py plays them in Python.
 *
 * With -DFUZZER this is a target for libFuzzer. Otherwise it plays the files that it is given, and
 * prints what the receiver says. It includes the source so as to sign with the receiver's own HMAC.
 */
#include <assert.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dira_receiver.c"

#ifdef FUZZER
#define SAY(...) ((void)0)
#else
#define SAY(...) printf(__VA_ARGS__)
#endif

enum { STEP, SIGNED, RAW, WAIT, STORE, RESTART, RESEND, NOISE, JUMP, FRAMED, STEP_BACK, EVENTS };
enum { LONGEST = 24 + 8 * 3 * 16 };
static const uint32_t PERIODS[] = {10, 1001, 5000, 40000, 400000, 1000000000};
static const double TRIM[] = {0.5, -2, 1e5};

static const uint8_t *script, *script_end;
static dira_receiver rx;
static int64_t now;

static uint8_t next(void) { return script < script_end ? *script++ : 0; }

static void say_bytes(const uint8_t *bytes, size_t size) {
    SAY(" ");
    for (size_t k = 0; k < size; k++) SAY("%02x", bytes[k]);
    (void)bytes;
}

static void put(uint8_t *at, uint64_t value, int bytes) {
    for (; bytes--; value >>= 8) *at++ = (uint8_t)value;
}

static size_t sign(uint8_t *datagram, size_t size) {
    uint8_t digest[32];
    hmac(&rx.key, datagram, size, digest);
    memcpy(datagram + size, digest, TAG);
    return size + TAG;
}

/* From a block of just its size, so that the sanitizer sees any read beyond it. */
static dira_verdict deliver(const uint8_t *datagram, size_t size) {
    uint8_t *exact = memcpy(malloc(size + !size), datagram, size);
    dira_verdict verdict = dira_receive(&rx, exact, size, now);
    free(exact);
    SAY(" %d", (int)verdict);
    say_bytes(rx.ack, rx.ack_size);
    return verdict;
}

static void feed(dira_deframer *line, uint8_t byte) {
    size_t size = dira_deframe(line, byte);
    if (size) deliver(line->bytes, size);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    script = data, script_end = data + size, now = 0;
    dira_pairing pairing = {{7}, PERIODS[next() % 6], 258, 1, 1, 0, TRIM};
    pairing.inputs += next() % 3u;
    uint8_t life = next();
    *(life & 16 ? &pairing.hold_steps : &pairing.plan_steps) += life % 16u;
    uint64_t reserve = next() * 50000u, began = 0;
    uint32_t epoch = 1, values = pairing.inputs * pairing.plan_steps, serial = 0;
    double *plan = malloc(8 * values);
    uint8_t last[LONGEST], other[DIRA_FRAME_BYTES(LONGEST)];
    size_t last_size = 0, count;
    dira_deframer line = {.bytes = malloc(LONGEST + 2), .capacity = LONGEST + 2};
    dira_init(&rx, &pairing, plan, 0, reserve);

    while (script < script_end) {
        int event = next() % EVENTS;
        uint8_t a = next(), b = next();
        switch (event) {
        case STEP:
            now += (int64_t)pairing.period_us * a / 64, began += pairing.period_us;
            count = b % 32 ? values : 0;
            put(last, (count ? COMMAND + b % 2u : BEACON) | b << 8 | 258u << 16 | (uint64_t)epoch << 32, 8);
            put(last + 8, began, 6);
            put(last + 14, b < 250 ? b % 8u : 3u * b, 2);
            for (size_t k = 0; k < count; k++)
                put(last + HEADER + 8 * k, ((binary64){++serial}).bits, 8);
            deliver(last, last_size = sign(last, HEADER + 8 * count));
            break;
        case SIGNED: /* the last datagram with one byte changed, by someone who has the key */
            if (!last_size) break;
            last[a % (last_size - TAG)] = b;
            deliver(last, sign(last, last_size - TAG));
            break;
        case RAW:
            for (count = 0; count < a; count++) other[count] = next();
            deliver(other, count);
            break;
        case WAIT: now += (int64_t)a << b % 32; break;
        case STORE: rx.stored = rx.mark; break;
        case RESTART:
            now = a % 2 ? now : b;
            dira_init(&rx, &pairing, plan, rx.stored, reserve);
            break;
        case RESEND: /* with one bit flipped, if there is such a byte */
            memcpy(other, last, last_size);
            if (a < last_size) other[a] ^= (uint8_t)(1 << b % 8);
            if (deliver(other, last_size) < DIRA_FORGED) assert(a >= last_size);
            break;
        case NOISE:
            for (count = 0; count < a; count++) feed(&line, next());
            break;
        case JUMP: epoch += b >> 7, began += (uint64_t)a << b % 42; break;
        case STEP_BACK: now = most(0, now - ((a % 2 ? WRAP : 1 << 24) - b)); break;
        default:
            count = dira_frame(other, last, last_size);
            assert(count <= DIRA_FRAME_BYTES(last_size));
            say_bytes(other, count);
            for (size_t k = 0; k < count; k++) feed(&line, other[k]);
        }
        const double *inputs = dira_inputs(&rx, now);
        for (uint32_t k = 0; k < pairing.inputs; k++) {
            assert(inputs[k] - inputs[k] == 0); /* finite */
            SAY(" %" PRIu64, ((binary64){inputs[k]}).bits);
        }
        SAY(" %" PRIu64 " %" PRIu32 " %" PRIu32 "\n", rx.mark, rx.clock_resets, line.damaged);
    }
    free(plan);
    free(line.bytes);
    return 0;
}

#ifndef FUZZER
/* `script --hmac FILE...` takes each file as a key of 32 bytes and then a message. */
int main(int argc, char **argv) {
    static uint8_t data[1 << 20];
    int only_hmac = argc > 1 && !strcmp(argv[1], "--hmac");
    for (int k = 1 + only_hmac; k < argc; k++) {
        FILE *file = fopen(argv[k], "rb");
        assert(file);
        size_t size = fread(data, 1, sizeof data, file);
        fclose(file);
        if (only_hmac) {
            set_key(&rx.key, data);
            hmac(&rx.key, data + 32, size - 32, data);
            say_bytes(data, 32);
        } else {
            LLVMFuzzerTestOneInput(data, size);
        }
    }
    return 0;
}
#endif
