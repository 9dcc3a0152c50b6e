/* The C receiver on a simulated clock, behind a bad link: soak STEPS SEED PLAN_STEPS HOLD_STEPS
 *
 * Each input names the step that it is for, so what is applied can be held against the true time.
 * It includes the source so as to sign with the receiver's own HMAC.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "dira_receiver.c"

enum { PERIOD = 5000, MAX_PLAN = 32, BYTES = DIRA_COMMAND_BYTES(MAX_PLAN), ROOM = 1024 };
static const double TRIM = -1, FORGED = -2, DRIFT = 200e-6;
static const int64_t RESERVE = 2000000;

/* Chances for each packet, and then for each step. */
static const double LOSS = 0.1, HELD_UP = 0.01, DUPLICATE = 0.02, FORGERY = 0.02, REPLAY = 0.02;
static const double STALL = 1e-4, OUTAGE = 1e-5, GATEWAY_RESTART = 1e-5, DEVICE_RESTART = 3e-6;
static const double HALT = 1e-5; /* of the gateway, and its clock */

typedef enum { GENUINE, COPY, FAKE } origin;
typedef struct { int64_t due, step; origin origin; uint8_t bytes[BYTES]; } packet;

static dira_pairing pairing = {{1, 2, 3}, PERIOD, 0, 1, 1, 0, &TRIM};
static dira_receiver rx;
static double plan[MAX_PLAN], rate = 1 + DRIFT;
static packet flight[ROOM], overheard[ROOM]; /* those in flight have the first one due last */
static size_t flying, heard, size;
static int64_t booted, newest = -1, worst, gateway_began, deaf, longest_deaf;
static long timely, refused, late, hostile, stale, forged, replayed, misplaced, restarts, halts;
static uint32_t epoch = 1;
static uint64_t seed;

static double uniform(void) { /* Knuth's linear congruence, of which the high bits are good */
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    return (double)(seed >> 11) / 9007199254740992.0;
}

static int64_t below(int64_t limit) { return (int64_t)(uniform() * (double)limit); }
/* It wraps, as a microcontroller's does. */
static uint32_t device_time(int64_t t) { return (uint32_t)(int64_t)((double)(t - booted) * rate); }

static void put(uint8_t *at, uint64_t value, int bytes) {
    for (; bytes--; value >>= 8) *at++ = (uint8_t)value;
}

static void launch(const packet *p, origin from, int64_t due) {
    size_t k = flying++;
    if (flying > ROOM) abort();
    for (; k && flight[k - 1].due <= due; k--) flight[k] = flight[k - 1];
    flight[k] = *p, flight[k].origin = from, flight[k].due = due;
}

static void watch(int64_t t) {
    double input = *dira_inputs(&rx, device_time(t));
    if (input == TRIM) return;
    if (input < 0 || input > 1e12) { forged++; return; }
    int64_t overdue = t - ((int64_t)input + 1 + pairing.hold_steps) * PERIOD;
    stale += overdue > PERIOD;
    misplaced += (int64_t)input * PERIOD - t > PERIOD / 4; /* ahead of its step */
    if (overdue > worst) worst = overdue;
}

static void deliver(const packet *p) {
    int taken = dira_receive(&rx, p->bytes, size, device_time(p->due)) <= DIRA_ENTERED_LATE;
    int in_step = p->due < (p->step + 1) * PERIOD;
    rx.stored = rx.mark;
    if (rx.ack_size) { /* a SKIP, since no ACK is asked for */
        int64_t wanted = (int64_t)little_endian(rx.ack + 8, 6);
        if (little_endian(rx.ack + 4, 4) == epoch && p->due - gateway_began < wanted)
            gateway_began = p->due - wanted;
    }
    hostile += p->origin != GENUINE;
    if (p->origin == FAKE) {
        forged += taken;
    } else if (p->step <= newest) {
        replayed += taken;
    } else {
        newest = p->step;
        timely += in_step, refused += in_step && !taken, late += !in_step;
        if (in_step) deaf = taken ? 0 : deaf + 1, longest_deaf = most(longest_deaf, deaf);
        overheard[heard++ % ROOM] = *p;
    }
    watch(p->due);
}

static void run_until(int64_t t) {
    while (flying && flight[flying - 1].due <= t) deliver(&flight[--flying]);
    watch(t);
}

static void compose(packet *p, const struct dira_key *key, int64_t began, int64_t age) {
    uint8_t digest[32];
    put(p->bytes, COMMAND | (uint64_t)epoch << 32, 8);
    put(p->bytes + 8, (uint64_t)began, 6);
    put(p->bytes + 14, (uint64_t)(age * AGE_STEPS + PERIOD - 1) / PERIOD, 2);
    for (uint32_t k = 0; k < pairing.plan_steps; k++)
        put(p->bytes + HEADER + 8 * k, ((binary64){(double)(p->step + k)}).bits, 8);
    hmac(key, p->bytes, size - TAG, digest);
    memcpy(p->bytes + size - TAG, digest, TAG);
}

static void forge(packet p, int64_t due) {
    if (uniform() < 0.5) {
        p.bytes[below((int64_t)size)] ^= (uint8_t)(1 << below(8));
    } else {
        put(p.bytes + HEADER, ((binary64){FORGED}).bits, 8);
        put(p.bytes + size - TAG, seed, TAG);
    }
    launch(&p, FAKE, due);
}

int main(int argc, char **argv) {
    if (argc != 5 || atoi(argv[3]) < 1 || atoi(argv[3]) > MAX_PLAN) return 2;
    int64_t steps = atoll(argv[1]), stalled_until = 0, silent_until = 0;
    seed = (uint64_t)atoll(argv[2]);
    pairing.plan_steps = (uint32_t)atoi(argv[3]), pairing.hold_steps = (uint32_t)atoi(argv[4]);
    size = DIRA_COMMAND_BYTES(pairing.plan_steps);
    dira_init(&rx, &pairing, plan, 0, RESERVE);
    const struct dira_key key = rx.key;

    for (int64_t step = 0; step < steps; step++) {
        int64_t t = step * PERIOD;
        if (uniform() < STALL) stalled_until = t + below(150 * PERIOD);
        if (uniform() < OUTAGE) silent_until = t + below(4000 * PERIOD);
        if (uniform() < GATEWAY_RESTART) { /* every other time, its host's clock goes on */
            restarts++;
            if (++epoch % 2) gateway_began = t;
        }
        if (uniform() < HALT) {
            int64_t halt = 2 * MAX_PLAN + below(2000);
            run_until(t + halt * PERIOD - 1);
            step += halt, t += halt * PERIOD, gateway_began += halt * PERIOD, halts++;
        }
        if (uniform() < DEVICE_RESTART) {
            booted = t, rate = uniform() < 0.5 ? 1 + DRIFT : 1 - DRIFT, restarts++;
            dira_init(&rx, &pairing, plan, rx.stored, RESERVE);
            if (uniform() < 0.5) silent_until = t + 100 * PERIOD; /* so only the mark can help */
            for (size_t k = heard < 300 ? 0 : heard - 300; k < heard; k++) /* at their own pace */
                launch(&overheard[k % ROOM], COPY, t + (int64_t)(k + 300 - heard) * PERIOD);
        }

        packet p = {.step = step};
        int64_t age = uniform() < HELD_UP ? below(12 * PERIOD) : 200 + below(300);
        int64_t due = t + age + 100 + below(1 + below(PERIOD / 2));
        compose(&p, &key, t - gateway_began, age);
        if (uniform() < HELD_UP) due += below(200 * PERIOD);
        if (due < stalled_until) due = stalled_until;
        if (uniform() < FORGERY) forge(p, t + below(PERIOD));
        if (t >= silent_until && uniform() >= LOSS) {
            launch(&p, GENUINE, due);
            if (uniform() < DUPLICATE) launch(&p, COPY, due + below(20 * PERIOD));
        }
        if (heard >= ROOM && uniform() < REPLAY) launch(&overheard[below(ROOM)], COPY, t + age);
        run_until(t + below(PERIOD));
        run_until(t + PERIOD - 1);
    }
    printf("{\"steps\": %lld, \"restarts\": %ld, \"halts\": %ld, \"timely\": %ld, "
           "\"timely_refused\": %ld, \"most_refused_in_a_row\": %lld, "
           "\"late\": %ld, \"hostile\": %ld, \"applied\": {\"stale\": %ld, \"early\": %ld, "
           "\"forged\": %ld, \"replayed\": %ld}, \"worst_periods_past_step\": %.3f}\n",
           (long long)steps, restarts, halts, timely, refused, (long long)longest_deaf, late,
           hostile, stale, misplaced, forged, replayed, (double)worst / PERIOD);
    return stale || misplaced || forged || replayed;
}
