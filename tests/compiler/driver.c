/* Reads steps as numbers, and prints each one's status, whether the memory is as it was, the
 * schedule, any polls and the plan. It is compiled with the controller's name in place of ctl. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "ctl.h"

static double number(void)
{
    double value;
    if (scanf("%lf", &value) != 1) exit(0);
    return value;
}

/* A flag, and if it is set the values. They are on the heap, so that an overrun is caught. */
#define OPTION(field, type, length) \
    type *field = number() ? malloc(sizeof(type) * (length)) : NULL; \
    for (int i = 0; field && i < (length); i++) field[i] = (type)number(); \
    options.field = field

int main(void)
{
    static ctl_memory memory, before;

    memset(&memory, 0xff, sizeof memory);
    printf("%d %d\n", ctl_self_test(&memory), (int)sizeof memory);
    for (;;) {
        ctl_real y[CTL_OUTPUTS], plan[CTL_PLAN_STEPS * CTL_INPUTS];
        int16_t chosen[CTL_CHANNELS];
        ctl_options options;

        for (int i = 0; i < CTL_OUTPUTS; i++) y[i] = (ctl_real)number();
        OPTION(setpoint, ctl_real, CTL_STATES);
        OPTION(reference, ctl_real, CTL_TRACKED);
        OPTION(sensors, uint8_t, CTL_OUTPUTS);
        OPTION(channels, uint8_t, CTL_CHANNELS);
        OPTION(actuators, uint8_t, CTL_ACTUATORS);
        OPTION(schedule, int16_t, CTL_CHANNELS);
        options.skipped = (uint32_t)number();
        const int any = setpoint || reference || sensors || channels || actuators || schedule;
#if CTL_SENSORS
        for (int j = 0; j < CTL_CHANNELS; j++) before.polls[j] = CTL_IDLE;
        memcpy(&before, &memory, offsetof(ctl_memory, polls));
#else
        before = memory;
#endif
        printf("%d", ctl_step(&memory, y, any || options.skipped ? &options : NULL, chosen, plan));
        printf(" %d", !memcmp(&before, &memory, sizeof memory));
        for (int j = 0; j < CTL_CHANNELS; j++) printf(" %d", chosen[j]);
#if CTL_SENSORS
        for (int j = 0; j < CTL_CHANNELS; j++) printf(" %d", (int)memory.polls[j]);
#endif
        for (int k = 0; k < CTL_PLAN_STEPS * CTL_INPUTS; k++) printf(" %.17g", (double)plan[k]);
        puts("");
        free(setpoint), free(reference), free(sensors), free(channels), free(actuators);
        free(schedule);
    }
}
