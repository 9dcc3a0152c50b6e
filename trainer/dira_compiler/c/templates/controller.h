/* A DIRA controller in {{ precision }} precision, written by dira compile. Do not edit it.
 *
 *     ctl_memory memory;
 *     ctl_reset(&memory);
 *     each period: status = ctl_step(&memory, y, NULL, schedule, plan);
 *
 * All values are in the plant's own units.
 */
#ifndef CTL_H
#define CTL_H

#include <float.h>
#include <stddef.h>
#include <stdint.h>

{% if single %}
#if FLT_MANT_DIG != 24
#error "this code needs an IEEE 754 float of 32 bits"
#endif
{% else %}
#if DBL_MANT_DIG < 53
#error "double has fewer than 64 bits here: use dira compile --precision single"
#endif
typedef char ctl_cannot_be_built_with_fsingle_precision_constant[sizeof 0.1 < sizeof(double) ? -1 : 1];
{% endif %}

#ifdef __cplusplus
extern "C" {
#endif

typedef {{ "float" if single else "double" }} ctl_real;

#define CTL_INTERFACE 1 /* the version of this header's functions and types */
#define CTL_CHECKSUM "{{ checksum }}"
#define CTL_BUILD {{ build }} /* ties it to its C file */
#define CTL_PERIOD {{ number(layout.period) }} /* seconds */

#define CTL_STATES {{ layout.states | length }}
#define CTL_OUTPUTS {{ layout.measured | length }} /* what is measured in each step */
#define CTL_TRACKED {{ layout.tracked | length }} /* the outputs that follow a reference */
#define CTL_LOADS {{ layout.loads | length }} /* those that are measured */
#define CTL_INPUTS {{ layout.trim | length }}
#define CTL_ACTUATORS {{ layout.actuators | length }}
#define CTL_SENSORS {{ layout.sensors | length }} /* 0 unless some are wireless */
#define CTL_CHANNELS {{ layout.channels | length }}
#define CTL_PLAN_STEPS {{ layout.plan_steps }} /* the steps for which a packet has inputs */
#define CTL_HOLD_STEPS {{ layout.hold_steps }} /* further steps for which an actuator keeps its input */
#define CTL_DELAY {{ layout.delay }}
#define CTL_ESTIMATOR {{ 1 if layout.outputs else 0 }}
#define CTL_GUARDS {{ 1 if "fallback" in reports else 0 }}
#define CTL_IDLE (-1) /* in a schedule: the channel sends nothing */

/* Initialisers, which take no room unless they are used:
 *     static const ctl_real trim[] = CTL_TRIM;
 * Actuator i has the inputs from FIRST_INPUTS[i] up to, but not including, FIRST_INPUTS[i + 1].
 * FIRST_OUTPUTS does the same for sensors. An open side of a limit has -INFINITY or INFINITY,
 * from <math.h>. */
{% for key, value in initialisers.items() %}
{{ macro("CTL_" ~ key, value) }}
{% endfor %}

/* After any status but CTL_OK, every channel is idle and the plan is the trim. */
enum {
    CTL_OK = 0,
    /* These leave the memory as it was, apart from any polls: */
    CTL_BAD_OUTPUTS = 1,   /* a reading is not finite */
    CTL_BAD_SETPOINT = 2,  /* it is not finite, or the plant cannot rest there under the trim */
    CTL_BAD_REFERENCE = 3, /* it is not finite, or no output is tracked */
    CTL_BAD_SENSORS = 4,   /* a reading is missing, and there is no estimator */
    CTL_BAD_SCHEDULE = 5,  /* it names no actuator or sensor that its channel can serve */
    /* This one resets it: */
    CTL_OVERFLOW = 6,      /* the readings are so large that the control is not finite */
    CTL_SELF_TEST_FAILED = 7,
    CTL_BAD_INPUTS = 8     /* from ctl_reset_from: one is not finite, and the memory is as it was */
};

/* All that a controller remembers. It holds no pointer, so a copy of it is a snapshot. */
typedef struct {
    ctl_real values[{{ [memory["real"], 1] | max }}];
    int32_t indices[{{ [memory["whole"], 1] | max }}];
    ctl_real last_outputs[CTL_OUTPUTS], observed[1];
{% if reports %}
    /* These may be read after a step. */
{% endif %}
{% for field, (length, meaning) in reports.items() %}
    ctl_real {{ field }}[CTL_{{ length }}]; /* {{ meaning }} */
{% endfor %}
{% if layout.wireless %}
    int32_t polls[CTL_CHANNELS]; /* the sensor to poll on each; all CTL_IDLE after a failed step */
{% endif %}
} ctl_memory;

/* Each holds for one step. Start from all zeros: NULL and 0 mean the usual case. */
typedef struct {
    const ctl_real *setpoint;  /* [CTL_STATES] the state to steer to */
    const ctl_real *reference; /* [CTL_TRACKED] */
    const uint8_t *sensors;    /* [CTL_OUTPUTS] 0 where there is no reading; y may be NaN there */
    const uint8_t *channels;   /* [CTL_CHANNELS] 0 where one is not available */
    const uint8_t *actuators;  /* [CTL_ACTUATORS] the same */
    const int16_t *schedule;   /* [CTL_CHANNELS] use this one, and compute the plan for it */
{% if layout.wireless %}
                               /* CTL_ACTUATORS + s polls sensor s; an idle channel may poll any */
{% endif %}
    uint32_t skipped;          /* periods since the last step in which nothing was read or sent */
{% if layout.loads %}
    const ctl_real *loads;     /* [CTL_LOADS] one that is NaN is estimated, and with NULL all are */
{% endif %}
} ctl_options;

/* Forget the past. Call it before the first step. */
void ctl_reset(ctl_memory *memory);

/* The same, where the actuators now apply inputs[CTL_INPUTS], and not the trim. */
int ctl_reset_from(ctl_memory *memory, const ctl_real *inputs);

/* Decide for the readings y[CTL_OUTPUTS]. `options` may be NULL.
 * schedule[CTL_CHANNELS] gets the actuator on each channel, and plan[CTL_PLAN_STEPS * CTL_INPUTS]
 * gets all inputs, step by step. Send only those of the scheduled actuators.
{% if layout.wireless %}
 * Send memory->polls too. The answers are for the next step: mark in options->sensors what came.
{% endif %}
 */
int ctl_step(ctl_memory *memory, const ctl_real *y, const ctl_options *options,
             int16_t *schedule, ctl_real *plan);

/* Replay the steps that were recorded in training, to show that this compiler and processor
 * compute the same. It leaves the memory reset. */
int ctl_self_test(ctl_memory *memory);

#ifdef __cplusplus
}
#endif

#endif
