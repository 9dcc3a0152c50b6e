/* An actuator with one input, in C on libzmq, by docs/protocol.md. It prints each input to apply.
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

enum { HELLO = 1, WELCOME = 2, REFUSE = 3, BEAT = 4, WHO = 5, COMMAND = 18, ACK = 19 };
enum { VERSION = 1, WANTS_ACK = 1, HEADER = 24, PACKET = 16, FRAME = 4096 };
static const double BEAT_SECONDS = 0.2, REDIAL_SECONDS = 3;

/* Replace this with what moves the hardware. */
static void drive(double input) {
    printf("%.17g\n", input);
    fflush(stdout);
}

static volatile sig_atomic_t stopping;
static void stop(int number) { stopping = number; }

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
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

static int post(void *socket, int kind, uint64_t run, uint64_t step, const void *body, int size) {
    uint8_t frame[FRAME] = {'D', 'I', 'R', 'A', VERSION, (uint8_t)kind};
    for (int k = 0; k < 8; k++) {
        frame[8 + k] = (uint8_t)(run >> 8 * k);
        frame[16 + k] = (uint8_t)(step >> 8 * k);
    }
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

/* Whether a command's body is whole packets, each with one finite input for this actuator. */
static int sound(const uint8_t *body, int size, uint64_t index) {
    if (size == 0 || size % PACKET) return 0;
    for (const uint8_t *p = body; p < body + size; p += PACKET)
        if (get(p + 2, 2) != index || get(p + 4, 4) != 1 || !isfinite(get_f64(p + 8))) return 0;
    return 1;
}

int main(int argc, char **argv) {
    if (argc != 3 || strlen(argv[1]) > 256 || strpbrk(argv[1], "\"\\")) {
        fputs("usage: actuator NAME ADDRESS (no quotes or backslashes in NAME)\n", stderr);
        return 2;
    }
    char hello[512];
    int hello_size = snprintf(hello, sizeof hello,
        "{\"role\":\"actuator\",\"actuators\":[{\"name\":\"%s\",\"inputs\":1}]}", argv[1]);
    void *context = zmq_ctx_new(), *socket = dial(context, argv[2]);
    int joined = 0;
    uint64_t index = 0, run = 0, step = 0;
    double trim = NAN, timeout = 0, life = 0;
    double heard = now(), speak_at = 0, expires = INFINITY, give_up_at = INFINITY;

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
            speak_at = t + (sent ? BEAT_SECONDS : 0.02);
        }

        uint8_t frame[FRAME], newest[FRAME];
        const uint8_t *body = frame + HEADER;
        int size, newest_size = 0;
        while ((size = zmq_recv(socket, frame, FRAME, ZMQ_DONTWAIT)) >= 0) {
            if (size < HEADER || size > FRAME || memcmp(frame, "DIRA", 4)) continue;
            int kind = frame[5], length = size - HEADER;
            if (frame[4] != VERSION && kind != REFUSE) continue;
            heard = t;
            if (kind == WELCOME && length >= 24 + PACKET) {
                if (isnan(trim)) drive(trim = get_f64(body + 32));
                if (trim != get_f64(body + 32)) {
                    fputs("the runtime came back with another trim\n", stderr);
                    drive(trim);
                    return 2;
                }
                timeout = get_f64(body);
                life = (get(body + 16, 4) + 1.25) * get_f64(body + 8);
                index = get(body + 26, 2);
                joined = 1, give_up_at = INFINITY;
            } else if (kind == REFUSE && length >= 8) {
                joined = 0, give_up_at = fmin(give_up_at, t + get_f64(body));
                if (t >= give_up_at) {
                    fprintf(stderr, "refused: %.*s\n", length - 8, (const char *)body + 8);
                    if (!isnan(trim)) drive(trim);
                    return 2;
                }
            } else if (kind == WHO && joined) {
                joined = 0, speak_at = 0;
            } else if (kind == COMMAND && joined && sound(body, length, index) &&
                       (get(frame + 8, 8) != run || get(frame + 16, 8) > step)) {
                run = get(frame + 8, 8), step = get(frame + 16, 8);
                memcpy(newest, frame, newest_size = size);
            }
        }

        if (newest_size) {
            drive(get_f64(newest + HEADER + 8));
            expires = t + life;
            if (get(newest + 6, 2) & WANTS_ACK) {
                int packets = (newest_size - HEADER) / PACKET;
                for (int k = 0; k < packets; k++)
                    memcpy(frame + 2 * k, newest + HEADER + k * PACKET, 2);
                post(socket, ACK, run, step, frame, 2 * packets);
            }
        } else if (t >= expires) {
            drive(trim);
            expires = INFINITY;
        }
        zmq_pollitem_t item = {socket, 0, ZMQ_POLLIN, 0};
        zmq_poll(&item, 1, (long)ceil(1000 * fmax(0, fmin(speak_at, expires) - now())));
    }
    if (!isnan(trim)) drive(trim);
    return 0;
}
