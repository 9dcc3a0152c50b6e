/* The C sensor, given lines of a time, whether to answer, and a datagram. See test_polls.py. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "level_pairing.h"

int main(void) {
    static const double values[LEVEL_OUTPUTS] = {1.5, -2};
    uint8_t reading[DIRA_READING_BYTES(LEVEL_OUTPUTS)];
    dira_sensor sensor;
    int64_t now;
    int answer;
    size_t size;
    dira_sensor_init(&sensor, &level_pairing);
    while (scanf("%" SCNd64 " %d %zu", &now, &answer, &size) == 3) {
        uint8_t *exact = malloc(size + !size); /* so that the sanitizer sees any read beyond it */
        for (size_t k = 0; k < size; k++)
            if (scanf("%2" SCNx8, exact + k) != 1) return 1;
        printf("%d", (int)dira_poll(&sensor, exact, size, now));
        free(exact);
        printf(" %" PRId32, dira_until_reading(&sensor, now));
        while (answer && (size = dira_reading(&sensor, values, reading)))
            for (size_t k = 0; k < size; k++) printf(k ? "%02x" : " %02x", reading[k]);
        printf("\n");
    }
    return 0;
}
