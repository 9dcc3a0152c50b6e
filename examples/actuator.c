/* An actuator with one input, in C on libzmq, by docs/reference/protocol.md.
 * It prints each input to apply.
 *
 *     cc -O2 -o actuator actuator.c -lzmq -lm
 *     ./actuator pump tcp://127.0.0.1:5750
 *
 * For CURVE, set DIRA_SECRET_KEY and DIRA_SERVER_KEY to the keys' 40 characters.
 */
#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { HELLO = 1, WELCOME = 2, REFUSE = 3, BEAT = 4, WHO = 5, CLOCK = 7, COMMAND = 18, ACK = 19 };
enum { VERSION = 1, WANTS_ACK = 1, TIMED = 2, HEADER = 24, MAX_PLAN = 32, FRAME = 65536 };
static const double BEAT_SECONDS = 0.2, REDIAL_SECONDS = 3, DRIFT = 1.0 / 4096;

/* Replace this with what moves the hardware. */
static void drive(double input) {
    printf("%.17g\n", input);
    fflush(stdout);
}

static volatile sig_atomic_t stopping;
static void stop(int number) { stopping = number; }

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC_RAW, &t); /* which no time daemon slews */
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

static uint64_t get(const uint8_t *at, int bytes) {
    uint64_t value = 0;
    while (bytes--) value = value << 8 | at[bytes];
    return value;
}

static double get_f64(const uint8_t *at) {
    uint64_t bits = get(at, 8);
    double value;
    memcpy(&value, &bits, 8);
    return value;
}

static double get_time(const uint8_t *at) { return 1e-6 * (double)(int64_t)get(at, 8); }

static void put(uint8_t *at, uint64_t value, int bytes) {
    for (; bytes--; value >>= 8) *at++ = (uint8_t)value;
}

static int post(void *socket, int kind, uint64_t run, uint64_t step, const void *body, int size) {
    static uint8_t frame[FRAME] = {'D', 'I', 'R', 'A', VERSION};
    frame[5] = (uint8_t)kind;
    put(frame + 8, run, 8);
    put(frame + 16, step, 8);
    memcpy(frame + HEADER, body, size);
    return zmq_send(socket, frame, HEADER + size, ZMQ_DONTWAIT) >= 0;
}

static void *dial(void *context, const char *address) {
    void *socket = zmq_socket(context, ZMQ_DEALER);
    const char *secret = getenv("DIRA_SECRET_KEY"), *server = getenv("DIRA_SERVER_KEY");
    char public[41];
    int on = 1, off = 0;
    zmq_setsockopt(socket, ZMQ_IMMEDIATE, &on, sizeof on);
    zmq_setsockopt(socket, ZMQ_LINGER, &off, sizeof off);
    if ((secret || server) &&
        (!secret || !server || strlen(secret) != 40 || zmq_curve_public(public, secret) ||
         zmq_setsockopt(socket, ZMQ_CURVE_SECRETKEY, secret, 40) ||
         zmq_setsockopt(socket, ZMQ_CURVE_PUBLICKEY, public, 40) ||
         zmq_setsockopt(socket, ZMQ_CURVE_SERVERKEY, server, strlen(server)))) {
        fputs("DIRA_SECRET_KEY and DIRA_SERVER_KEY must each hold a key\n", stderr);
        exit(2);
    }
    if (zmq_connect(socket, address)) {
        fprintf(stderr, "%s: %s\n", address, zmq_strerror(zmq_errno()));
        exit(2);
    }
    return socket;
}

/* Whether these are whole packets, each with a finite plan for this actuator. */
static int sound(const uint8_t *body, int size, uint64_t index, int plan_steps) {
    int packet = 8 + 8 * plan_steps;
    if (size <= 0 || size % packet) return 0;
    for (const uint8_t *p = body; p < body + size; p += packet) {
        if (get(p + 2, 2) != index || get(p + 4, 4) != (uint64_t)plan_steps) return 0;
        for (int k = 0; k < plan_steps; k++)
            if (!isfinite(get_f64(p + 8 + 8 * k))) return 0;
    }
    return 1;
}

/* The runtime's clock: this one less that one was at least `offset` at the time `asked`. */
static struct { double offset, asked, round_trip; } remote;

static void compare_clocks(double asked, double answered) {
    double t = now(), bound = remote.offset - DRIFT * (t - remote.asked);
    /* The offset lies between these two. A bound above both dates from before a halt. */
    if (asked - answered < bound && bound <= t - answered) return;
    remote.offset = asked - answered, remote.asked = asked, remote.round_trip = t - asked;
}

/* When the runtime's clock read `time`. */
static double local(double time, double period) {
    double t = now(), outward = fmin(remote.round_trip / 2, period / 4);
    return fmin(t, time + remote.offset - DRIFT * (t - remote.asked) + outward);
}

int main(int argc, char **argv) {
    if (argc != 3 || strlen(argv[1]) > 256 || strpbrk(argv[1], "\"\\")) {
        fputs("usage: actuator NAME ADDRESS (no quotes or backslashes in NAME)\n", stderr);
        return 2;
    }
    char hello[512];
    int hello_size = snprintf(hello, sizeof hello,
        "{\"role\":\"actuator\",\"plans\":true,\"timed\":true,"
        "\"actuators\":[{\"name\":\"%s\",\"inputs\":1}]}", argv[1]);
    void *context = zmq_ctx_new(), *socket = dial(context, argv[2]);
    int joined = 0, knows_time = 0, plan_steps = 1;
    int entry = -1; /* of the plan, as last driven; -1 is the trim */
    uint64_t index = 0, run = 0, step = 0;
    double trim = NAN, timeout = 0, period = 0, life = 0, plan[MAX_PLAN];
    double heard = now(), speak_at = 0, began = 0, expires = 0, give_up_at = INFINITY;
    static uint8_t frame[FRAME], newest[FRAME];
    int newest_size = 0; /* of its packets, while it waits to be taken */

    sigaction(SIGTERM, &(struct sigaction){.sa_handler = stop}, NULL);
    sigaction(SIGINT, &(struct sigaction){.sa_handler = stop}, NULL);
    while (!stopping) {
        double t = now();
        if (t - heard > (joined ? timeout : REDIAL_SECONDS)) { /* all that is queued is old */
            zmq_close(socket);
            socket = dial(context, argv[2]);
            joined = 0, heard = t, speak_at = 0;
        }
        if (t >= speak_at) {
            int sent = joined ? post(socket, BEAT, 0, 0, "", 0)
                              : post(socket, HELLO, 0, 0, hello, hello_size);
            put(frame, (uint64_t)(1e6 * now()), 8);
            if (joined && knows_time) post(socket, CLOCK, 0, 0, frame, 8);
            speak_at = t + (sent ? BEAT_SECONDS : 0.02);
        }

        const uint8_t *body = frame + HEADER;
        int size;
        while ((size = zmq_recv(socket, frame, FRAME, ZMQ_DONTWAIT)) >= 0) {
            if (size < HEADER || size > FRAME || memcmp(frame, "DIRA", 4)) continue;
            int kind = frame[5], length = size - HEADER;
            int packets = length - (frame[6] & TIMED ? 8 : 0); /* in a command, their bytes */
            if (frame[4] != VERSION && kind != REFUSE) continue;
            heard = t;
            if (kind == WELCOME && length >= 40 && get(frame + 16, 8) < MAX_PLAN) {
                if (isnan(trim)) drive(trim = get_f64(body + 32));
                if (trim != get_f64(body + 32)) {
                    fputs("the runtime came back with another trim\n", stderr);
                    drive(trim);
                    return 2;
                }
                if (joined) continue; /* the answer to a repeated hello */
                timeout = get_f64(body), period = get_f64(body + 8), index = get(body + 26, 2);
                plan_steps = 1 + (int)get(frame + 16, 8), knows_time = frame[6] & TIMED;
                life = (plan_steps + get(body + 16, 4)) * period;
                remote.offset = -INFINITY, newest_size = 0, expires = 0;
                joined = 1, give_up_at = INFINITY, speak_at = 0;
            } else if (kind == CLOCK && length == 16) {
                compare_clocks(get_time(body), get_time(body + 8));
            } else if (kind == REFUSE && length >= 8) {
                joined = 0, give_up_at = fmin(give_up_at, t + get_f64(body));
                if (t >= give_up_at) {
                    fprintf(stderr, "refused: %.*s\n", length - 8, (const char *)body + 8);
                    if (!isnan(trim)) drive(trim);
                    return 2;
                }
            } else if (kind == WHO && joined) {
                joined = 0, speak_at = 0;
            } else if (kind == COMMAND && joined && sound(body, packets, index, plan_steps) &&
                       (get(frame + 8, 8) != run || get(frame + 16, 8) > step)) {
                run = get(frame + 8, 8), step = get(frame + 16, 8);
                memcpy(newest, frame, size), newest_size = packets;
            }
        }

        int timed = newest[6] & TIMED, fresh = 0;
        if (newest_size && (!timed || isfinite(remote.offset))) {
            const uint8_t *packets = newest + HEADER;
            double measured = timed ? local(get_time(packets + newest_size), period) : now();
            double age = now() - measured;
            if ((fresh = age < life)) {
                for (int k = 0; k < plan_steps; k++) plan[k] = get_f64(packets + 8 + 8 * k);
                began = measured;
                expires = began + life + fmin(fmod(age, period) + period / 4, 0.75 * period);
            }
            if (age < period && newest[6] & WANTS_ACK) {
                int packet = 8 + 8 * plan_steps, count = newest_size / packet;
                for (int k = 0; k < count; k++) memcpy(frame + 2 * k, packets + k * packet, 2);
                post(socket, ACK, run, step, frame, 2 * count);
            }
            newest_size = 0;
        }

        t = now();
        int due = t < expires ? (int)fmin((t - began) / period, plan_steps - 1) : -1;
        if (due != entry || (fresh && due >= 0)) drive(due < 0 ? trim : plan[due]);
        entry = due;
        double change = entry + 1 < plan_steps ? began + (entry + 1) * period : expires;
        double wake = entry < 0 ? speak_at : fmin(speak_at, change);
        zmq_pollitem_t item = {socket, 0, ZMQ_POLLIN, 0};
        zmq_poll(&item, 1, (long)(1000 * fmax(0, wake - now()))); /* it spins for the last ms */
    }
    if (!isnan(trim)) drive(trim);
    return 0;
}
