/* An actuator behind a gateway, on the C receiver and a UDP port. It prints each input to apply.
 *
 *     dira pair tank.onnx -o keys --c
 *     cc -O2 -Ikeys -o actuator_udp actuator_udp.c keys/dira_receiver.c
 *     ./actuator_udp 127.0.0.1 5760 pump.mark
 */
#define _POSIX_C_SOURCE 200809L
#include <arpa/inet.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include "pump_pairing.h"

/* Replace this with what moves the hardware. */
static void drive(double input) {
    printf("%.17g\n", input);
    fflush(stdout);
}

static volatile sig_atomic_t stopping;
static void stop(int number) { stopping = number; }

static int64_t micros(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC_RAW, &t); /* which no time daemon slews */
    return (int64_t)t.tv_sec * 1000000 + t.tv_nsec / 1000;
}

int main(int argc, char **argv) {
    struct sockaddr_in here = {.sin_family = AF_INET};
    if (argc != 4 || inet_pton(AF_INET, argv[1], &here.sin_addr) != 1) {
        fputs("usage: actuator_udp IP-ADDRESS PORT MARK-FILE\n", stderr);
        return 2;
    }
    here.sin_port = htons((uint16_t)atoi(argv[2]));
    int udp = socket(AF_INET, SOCK_DGRAM, 0);
    int file = open(argv[3], O_RDWR | O_CREAT | O_DSYNC, 0600);
    uint64_t stored = 0; /* as an empty file leaves it */
    if (file < 0 || read(file, &stored, sizeof stored) < 0 ||
        bind(udp, (struct sockaddr *)&here, sizeof here) || fcntl(udp, F_SETFL, O_NONBLOCK)) {
        perror(file < 0 ? argv[3] : argv[1]);
        return 1; /* not bad input: a port that is in use is worth another try */
    }

    static double plan[PUMP_VALUES];
    static dira_receiver rx;
    double driven = pump_trim[0];
    dira_init(&rx, &pump_pairing, plan, stored, 500000);
    sigaction(SIGTERM, &(struct sigaction){.sa_handler = stop}, NULL);
    sigaction(SIGINT, &(struct sigaction){.sa_handler = stop}, NULL);
    drive(driven);
    while (!stopping) {
        fd_set readable;
        long pause = pump_pairing.period_us / 16;
        FD_ZERO(&readable);
        FD_SET(udp, &readable);
        select(udp + 1, &readable, NULL, NULL, &(struct timeval){pause / 1000000, pause % 1000000});

        uint8_t bytes[DIRA_COMMAND_BYTES(PUMP_VALUES) + 1]; /* one more shows a longer datagram */
        struct sockaddr_in gateway;
        socklen_t length = sizeof gateway;
        ssize_t size = recvfrom(udp, bytes, sizeof bytes, 0, (struct sockaddr *)&gateway, &length);
        if (size >= 0) {
            dira_receive(&rx, bytes, (size_t)size, micros());
            if (rx.ack_size)
                sendto(udp, rx.ack, rx.ack_size, 0, (struct sockaddr *)&gateway, length);
        }
        double input = *dira_inputs(&rx, micros());
        if (input != driven) drive(driven = input);
        /* On a real device, let this write go on in the background. */
        if (rx.mark != rx.stored && pwrite(file, &rx.mark, sizeof rx.mark, 0) == sizeof rx.mark)
            rx.stored = rx.mark;
    }
    drive(pump_trim[0]);
    return 0;
}
