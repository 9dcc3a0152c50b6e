/* A sensor behind a gateway, on a UDP port. For each reading it takes the number in a file.
 *
 *     dira pair rig.onnx -o keys --c         for a rig with a wireless sensor named "left"
 *     cc -O2 -Ikeys -o sensor_udp sensor_udp.c keys/dira_sensor.c keys/dira_receiver.c
 *     ./sensor_udp 127.0.0.1 5761 level.txt
 */
#define _POSIX_C_SOURCE 200809L
#include <arpa/inet.h>
#include <fcntl.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <time.h>

#include "left_pairing.h"

/* Replace this with what reads the hardware. NaN says that there is no reading. */
static double measure(const char *path) {
    double value = NAN;
    FILE *file = fopen(path, "r");
    if (file && fscanf(file, "%lf", &value) != 1) value = NAN;
    if (file) fclose(file);
    return value;
}

static int64_t micros(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (int64_t)t.tv_sec * 1000000 + t.tv_nsec / 1000;
}

int main(int argc, char **argv) {
    struct sockaddr_in here = {.sin_family = AF_INET}, from;
    static struct sockaddr_in gateways[256]; /* where each channel's poll came from */
    if (argc != 4 || inet_pton(AF_INET, argv[1], &here.sin_addr) != 1) {
        fputs("usage: sensor_udp IP-ADDRESS PORT FILE\n", stderr);
        return 2;
    }
    here.sin_port = htons((uint16_t)atoi(argv[2]));
    int udp = socket(AF_INET, SOCK_DGRAM, 0);
    if (bind(udp, (struct sockaddr *)&here, sizeof here) || fcntl(udp, F_SETFL, O_NONBLOCK)) {
        perror(argv[1]);
        return 1;
    }

    static dira_sensor sensor;
    dira_sensor_init(&sensor, &left_pairing);
    for (;;) {
        uint8_t bytes[DIRA_READING_BYTES(LEFT_OUTPUTS)];
        int32_t pause = dira_until_reading(&sensor, micros());
        if (pause == 0) {
            double value = measure(argv[3]);
            for (size_t size; (size = dira_reading(&sensor, &value, bytes));)
                sendto(udp, bytes, size, 0, (struct sockaddr *)&gateways[bytes[1]], sizeof from);
            continue;
        }
        fd_set readable;
        struct timeval until_due = {pause / 1000000, pause % 1000000};
        FD_ZERO(&readable);
        FD_SET(udp, &readable);
        select(udp + 1, &readable, NULL, NULL, pause < 0 ? NULL : &until_due);

        socklen_t length = sizeof from;
        ssize_t size = recvfrom(udp, bytes, sizeof bytes, 0, (struct sockaddr *)&from, &length);
        if (size >= 0 && dira_poll(&sensor, bytes, (size_t)size, micros()) == DIRA_TIMELY)
            gateways[bytes[1]] = from;
    }
}
