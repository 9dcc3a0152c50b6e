/* An actuator's side of dira's datagrams, in C99 with no heap and no library.
 *
 * Bytes and the time go in, and the input to apply comes out. docs/reference/protocol.md is the
 * specification. `now` is always in microseconds: a count up to 2^62, or one of 32 bits that wraps.
 * Call these functions from one context, or guard them.
 *
 *     static double plan[PUMP_VALUES];
 *     static dira_receiver rx;
 *     dira_init(&rx, &pump_pairing, plan, load_mark(), 500000);
 *     for (;;) {
 *         if ((size = radio_read(bytes))) {
 *             dira_receive(&rx, bytes, size, micros());
 *             if (rx.mark != rx.stored && store_mark(rx.mark)) rx.stored = rx.mark;
 *             if (rx.ack_size) radio_write(rx.ack, rx.ack_size);
 *         }
 *         drive(dira_inputs(&rx, micros()));
 *     }
 */
#ifndef DIRA_RECEIVER_H
#define DIRA_RECEIVER_H

#include <float.h>
#include <stddef.h>
#include <stdint.h>

#if DBL_MANT_DIG != 53
#error "dira's datagrams need a double of 64 bits; for AVR, compile with -mdouble=64"
#endif

#ifdef __cplusplus
extern "C" {
#endif

#define DIRA_ACK_BYTES 24
/* Of a command that carries `values` numbers: the actuator's inputs times the plan's steps. */
#define DIRA_COMMAND_BYTES(values) (24 + 8 * (values))
/* The most that a datagram of `size` bytes takes on a serial line. */
#define DIRA_FRAME_BYTES(size) ((size) + 5 + ((size) + 2) / 254)

/* What the gateway and this actuator share. `dira pair --c` writes it as NAME_pairing.h. */
typedef struct {
    uint8_t key[32];
    uint32_t period_us, index, inputs, plan_steps, hold_steps;
    const double *trim; /* one for each input */
} dira_pairing;

typedef enum {
    DIRA_TIMELY,         /* taken in its own step */
    DIRA_ENTERED_LATE,   /* taken from a later step on */
    DIRA_REPEATED,       /* another copy of the newest */
    DIRA_EXPIRED,        /* all of its steps were past */
    DIRA_UNSYNCHRONISED, /* the receiver cannot yet tell how old it is */
    DIRA_REPLAYED,       /* older than the newest, or than the mark */
    DIRA_FORGED,         /* or damaged, or made under another pairing */
    DIRA_FOREIGN,        /* for another node */
    DIRA_MALFORMED,
    DIRA_BEACON,         /* it showed the gateway's clock, and has no inputs */
    DIRA_VERDICTS
} dira_verdict;

/* Private parts of a receiver. */
struct dira_key { uint32_t inner[8], outer[8]; };
struct dira_run { int64_t count, least, first, since, agreed; };
struct dira_clock {
    struct dira_run short_run, long_run, useless;
    int64_t offset, seen, heard;
    int started, trusted;
};
struct dira_queue { double *plan; int64_t began, life; uint64_t position; };

typedef struct {
    /* Whenever these differ, store `mark` where it outlasts a restart, and then set `stored` to
     * it. No input passes that the stored mark does not cover. */
    uint64_t mark, stored;
    uint32_t counts[DIRA_VERDICTS];
    uint32_t clock_resets; /* lasting delays that were taken for a halt of the gateway's clock */
    uint8_t ack[DIRA_ACK_BYTES]; /* an ACK or a SKIP to send back for the last datagram, */
    size_t ack_size;             /* unless this is 0 */

    /* The rest is private. */
    const dira_pairing *pairing;
    struct dira_key key;
    struct dira_clock clock;
    struct dira_queue queue;
    uint64_t floor, reserve;
    uint32_t epoch;
    int64_t began, step_ends, given, wrapped;
} dira_receiver;

/* `plan` has room for inputs * plan_steps numbers. It and `pairing` must outlive the receiver.
 * `stored` is the mark that was last stored, or 0 at the very first start. The mark runs up to
 * `reserve_us` ahead: it moves about twice in that time. Where `ack` cannot be sent back, a restart
 * can be deaf for as long. */
void dira_init(dira_receiver *rx, const dira_pairing *pairing, double *plan, uint64_t stored,
               uint64_t reserve_us);

dira_verdict dira_receive(dira_receiver *rx, const uint8_t *datagram, size_t size, int64_t now);

/* What to apply now: one number for each input. Ask at least four times in a period. */
const double *dira_inputs(dira_receiver *rx, int64_t now);

/* For a serial line. Set `bytes` and `capacity`, two more than the largest datagram that is
 * wanted, and zero the rest. */
typedef struct {
    uint8_t *bytes;
    size_t capacity;
    uint32_t damaged; /* frames. One that is sound but too long is passed over. */

    /* The rest is private. */
    size_t size;
    uint16_t crc;
    uint8_t code, left;
} dira_deframer;

/* Take one byte from the line. Returns 0, or the size of the datagram that is now in `bytes`. */
size_t dira_deframe(dira_deframer *line, uint8_t byte);

/* Write a datagram's frame, of at most DIRA_FRAME_BYTES(size), and return its size. */
size_t dira_frame(uint8_t *frame, const uint8_t *datagram, size_t size);

/* Private, and shared with dira_sensor.c. The tags' key derives from the whole pairing, so both
 * ends must agree on all of it. `words` begin with the period. A `size` includes the tag. */
void dira_derive_key(struct dira_key *key, const uint8_t secret[32], const char *label,
                     const uint32_t *words, size_t count, const double *trim, size_t inputs);
void dira_seal(const struct dira_key *key, uint8_t *datagram, size_t size);
int dira_proven(const struct dira_key *key, const uint8_t *datagram, size_t size);

#ifdef __cplusplus
}
#endif
#endif
