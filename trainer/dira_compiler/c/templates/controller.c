/* A DIRA controller in {{ precision }} precision, written by dira compile. Do not edit it.
 *
 * First comes the model's graph, as tables, loops and the function `decide` that calls them.
 * The functions of the header follow it.
 */
#include "{{ name }}.h"

#include <math.h>
#include <string.h>

#if CTL_BUILD != {{ build }}
#error "{{ name }}.c and {{ name }}.h are not from the same run of dira compile"
#endif
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "-ffast-math would remove the tests for NaN that keep a bad reading from the actuators"
#endif

#if (defined(__cplusplus) || defined(_MSC_VER)) && !defined(restrict)
#define restrict __restrict
#endif

/* A microcontroller has no vectors, and does not mind a branch. */
#if defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 'M' && !defined(CTL_SCALAR)
#define CTL_SCALAR
#endif
#if defined(CTL_SCALAR) && !defined(__OPTIMIZE_SIZE__) && (__GNUC__ >= 8 || defined(__clang__))
#define PRAGMA(words) _Pragma(#words)
#define UNROLL(times) PRAGMA(GCC unroll times)
#else
#define UNROLL(times)
#endif

typedef ctl_real real;
typedef int32_t whole;

/* A channel that the model may assign, and one that it may only poll on. */
enum { FREE = -2, NO_COMMAND = CTL_SENSORS ? -3 : CTL_IDLE };

/* The graph's inputs, apart from those in the memory. */
struct request {
    const real *setpoint, *reference;
    whole forced[CTL_CHANNELS], actuator_up[CTL_ACTUATORS];
{% if layout.outputs %}
    whole sensors[CTL_OUTPUTS];
{% endif %}
{% if layout.loads %}
    real loads[CTL_LOADS];
{% endif %}
};

{{ routines }}

{{ tables }}

{{ loops }}

static void decide(ctl_memory *memory, const struct request *request, whole *schedule, real *plan)
{
{% for kind, size in scratch.items() if size %}
    {{ kind }} {{ kind }}s[{{ size }}];
{% endfor %}

{{ calls }}
}

static const real operating_point[] = CTL_OPERATING_POINT, output_point[] = CTL_OUTPUT_POINT;
static const real trim[] = CTL_TRIM;
{% if layout.tracked %}
static const real reference_point[] = CTL_REFERENCE_POINT;
{% endif %}

static real magnitude(real x) { return {{ "fabsf" if single else "fabs" }}(x); }

static int all_finite(const real *values, int length)
{
#ifdef CTL_SCALAR
    real zero = 0; /* or NaN */
    UNROLL(4) for (int i = 0; i < length; i++) zero += 0 * values[i];
    return zero == 0;
#else
    int finite = 1;
    for (int i = 0; i < length; i++) finite &= magnitude(values[i]) < (real)INFINITY;
    return finite;
#endif
}

{% if info.equilibria %}
/* Whether its move from the operating point lies in the span of the directions of rest. */
static int is_equilibrium(const real *setpoint)
{
    {{ declare("real scale[]", info.state_scale) }}
    {{ declare("real directions[]", info.equilibria) }}
    real drift[CTL_STATES], largest = 0, rounding = 0;

    for (int i = 0; i < CTL_STATES; i++) {
        drift[i] = (setpoint[i] - operating_point[i]) / scale[i];
        if (magnitude(drift[i]) > largest) largest = magnitude(drift[i]);
        if (drift[i] != 0) rounding += {{ number(4 * epsilon) }} * magnitude(setpoint[i] / scale[i]);
    }
    for (int k = 0; k < {{ info.equilibria | length }}; k++) {
        const real *direction = directions + k * CTL_STATES;
        real along = 0;
        for (int i = 0; i < CTL_STATES; i++) along += direction[i] * drift[i];
        for (int i = 0; i < CTL_STATES; i++) drift[i] -= along * direction[i];
    }
    for (int i = 0; i < CTL_STATES; i++) {
        if (!(magnitude(drift[i]) <= {{ number(1e-6) }} * (1 + largest) + rounding)) return 0;
    }
    return 1;
}
{% else %}
/* This model steers to its operating point alone. */
static int is_equilibrium(const real *setpoint)
{
    {{ declare("real slack[]", setpoint_slack) }}

    for (int i = 0; i < CTL_STATES; i++) {
        if (!(magnitude(setpoint[i] - operating_point[i]) <= slack[i])) return 0;
    }
    return 1;
}
{% endif %}

/* Whether a channel can be given to a node: an actuator, or CTL_ACTUATORS plus a sensor. */
static int carries(int channel, int node)
{
{% if layout.wireless %}
    {{ declare("uint8_t commands[]", carries_commands) }}
    {{ declare("uint8_t readings[]", carries_readings) }}
    static const uint8_t wireless[] = CTL_WIRELESS;

    if (node < 0 || node >= CTL_ACTUATORS + CTL_SENSORS) return 0;
    return node < CTL_ACTUATORS ? commands[channel] : readings[channel] && wireless[node - CTL_ACTUATORS];
{% else %}
    (void)channel;
    return node >= 0 && node < CTL_ACTUATORS;
{% endif %}
}

static int refusal(const real *y, const ctl_options *options)
{
    const real *setpoint = options->setpoint, *reference = options->reference;

    if (!options->sensors && !all_finite(y, CTL_OUTPUTS)) return CTL_BAD_OUTPUTS;
    for (int i = 0; options->sensors && i < CTL_OUTPUTS; i++) {
        if (!options->sensors[i] && !CTL_ESTIMATOR) return CTL_BAD_SENSORS;
        if (options->sensors[i] && !all_finite(y + i, 1)) return CTL_BAD_OUTPUTS;
    }
    if (setpoint && !(all_finite(setpoint, CTL_STATES) && is_equilibrium(setpoint))) {
        return CTL_BAD_SETPOINT;
    }
    if (reference && !(CTL_TRACKED > 0 && all_finite(reference, CTL_TRACKED))) {
        return CTL_BAD_REFERENCE;
    }
    for (int j = 0; options->schedule && j < CTL_CHANNELS; j++) {
        const int node = options->schedule[j];
        if (node != CTL_IDLE && !carries(j, node)) return CTL_BAD_SCHEDULE;
    }
    return CTL_OK;
}

/* Make it the request of a step in which nothing is read or sent, or else of a usual one. */
static void set_defaults(struct request *request, int skipping)
{
    request->setpoint = operating_point;
    for (int j = 0; j < CTL_CHANNELS; j++) request->forced[j] = skipping ? CTL_IDLE : FREE;
    for (int i = 0; i < CTL_ACTUATORS; i++) request->actuator_up[i] = 1;
{% if layout.outputs %}
    for (int i = 0; i < CTL_OUTPUTS; i++) request->sensors[i] = !skipping;
{% endif %}
{% if layout.loads %}
    for (int i = 0; i < CTL_LOADS; i++) request->loads[i] = (real)NAN;
{% endif %}
}

static void take_in(struct request *request, const ctl_options *options)
{
    const int restricted = options->schedule || options->channels || options->actuators;
    int any_up = !options->actuators;

    if (options->setpoint) request->setpoint = options->setpoint;
    for (int i = 0; options->actuators && i < CTL_ACTUATORS; i++) {
        any_up |= request->actuator_up[i] = options->actuators[i] != 0;
    }
    for (int j = 0; restricted && j < CTL_CHANNELS; j++) {
        const whole forced = options->schedule ? options->schedule[j] : (whole)FREE;
        const int wanted = forced < 0 ? forced == FREE && any_up
                                      : forced >= CTL_ACTUATORS || request->actuator_up[forced];
        request->forced[j] = wanted ? forced : (whole)NO_COMMAND;
        if (options->channels && !options->channels[j]) request->forced[j] = CTL_IDLE;
    }
{% if layout.outputs %}
    for (int i = 0; options->sensors && i < CTL_OUTPUTS; i++) {
        request->sensors[i] = options->sensors[i] != 0;
    }
{% endif %}
{% if layout.loads %}
    if (options->loads) memcpy(request->loads, options->loads, sizeof request->loads);
{% endif %}
}

static void poll_nobody(ctl_memory *memory)
{
{% if layout.wireless %}
    for (int j = 0; j < CTL_CHANNELS; j++) memory->polls[j] = CTL_IDLE;
{% else %}
    (void)memory;
{% endif %}
}

static int send_nothing(int status, ctl_memory *memory, int16_t *schedule, real *plan)
{
    poll_nobody(memory);
    for (int j = 0; j < CTL_CHANNELS; j++) schedule[j] = CTL_IDLE;
    for (int k = 0; k < CTL_PLAN_STEPS * CTL_INPUTS; k++) plan[k] = trim[k % CTL_INPUTS];
    return status;
}

void ctl_reset(ctl_memory *memory)
{
    memset(memory, 0, sizeof *memory);
    memcpy(memory->last_outputs, output_point, sizeof output_point);
    poll_nobody(memory);
}

/* They count as packets that have surely arrived. */
int ctl_reset_from(ctl_memory *memory, const ctl_real *inputs)
{
    if (!all_finite(inputs, CTL_INPUTS)) return CTL_BAD_INPUTS;
    ctl_reset(memory);
{% for start, size, takes_inputs in in_force %}
    for (int k = 0; k < {{ size }}; k++) {
        memory->values[{{ start }} + k] = {{ "inputs[k % CTL_INPUTS] - trim[k % CTL_INPUTS]" if takes_inputs else 1 }};
    }
{% endfor %}
    return CTL_OK;
}

int ctl_step(ctl_memory *memory, const ctl_real *y, const ctl_options *options,
             int16_t *schedule, ctl_real *plan)
{
    static const ctl_options usual = {NULL, NULL, NULL, NULL, NULL, NULL, 0{{ ", NULL" if layout.loads }}};
    const ctl_options *given = options ? options : &usual;
    const uint32_t most_skipped = {{ most_skipped }}u; /* more would tell it nothing new */
    const int status = refusal(y, given);
    struct request request;
    whole chosen[CTL_CHANNELS];
    real inputs[CTL_PLAN_STEPS * CTL_INPUTS]; /* apart from `plan`, which may overlap `y` */

    if (status != CTL_OK) return send_nothing(status, memory, schedule, plan);
    request.reference = given->reference ? given->reference : {{ "reference_point" if layout.tracked else "NULL" }};
    if (given->skipped > (CTL_ESTIMATOR ? most_skipped : 0)) memory->observed[0] = 0;
    for (uint32_t skipped = given->skipped < most_skipped ? given->skipped : most_skipped;;) {
        set_defaults(&request, skipped > 0);
        if (!skipped) {
            if (options) take_in(&request, options);
            memcpy(memory->last_outputs, y, sizeof memory->last_outputs);
            for (int i = 0; given->sensors && i < CTL_OUTPUTS; i++) {
                if (!given->sensors[i]) memory->last_outputs[i] = 0;
            }
        }
        decide(memory, &request, chosen, inputs);
        if (!skipped--) break;
    }
    if (!all_finite(inputs, CTL_PLAN_STEPS * CTL_INPUTS)) {
        ctl_reset(memory);
        return send_nothing(CTL_OVERFLOW, memory, schedule, plan);
    }
    memory->observed[0] = 1;
    for (int j = 0; j < CTL_CHANNELS; j++) schedule[j] = (int16_t)chosen[j];
    memcpy(plan, inputs, sizeof inputs);
    return CTL_OK;
}

/* Let a schedule name the polled sensors too, numbered on from the actuators. */
static void add_polls(const ctl_memory *memory, int16_t *schedule)
{
{% if layout.wireless %}
    for (int j = 0; j < CTL_CHANNELS; j++) {
        if (memory->polls[j] >= 0) schedule[j] = (int16_t)(CTL_ACTUATORS + memory->polls[j]);
    }
{% else %}
    (void)memory, (void)schedule;
{% endif %}
}

{% if examples %}
/* How many of a schedule's actuators and sensors the other one does not serve. */
static int strangers(const int16_t *schedule, const int16_t *other)
{
    int count = 0;
    for (int j = 0; j < CTL_CHANNELS; j++) {
        int found = 0;
        for (int k = 0; k < CTL_CHANNELS; k++) found |= schedule[j] == other[k];
        count += !found;
    }
    return count;
}

int ctl_self_test(ctl_memory *memory)
{
    {{ declare("real readings[]", examples | map(attribute="state") | list) }}
    {{ declare("int16_t schedules[]", examples | map(attribute="nodes") | list) }}
    {{ declare("real controls[]", examples | map(attribute="control") | list) }}
    {{ declare("real tolerances[]", tolerances) }}
    ctl_options options = {NULL, NULL, NULL, NULL, NULL, NULL, 0{{ ", NULL" if layout.loads }}};
    int16_t schedule[CTL_CHANNELS];
    real plan[CTL_PLAN_STEPS * CTL_INPUTS];
    int sound = 1, close = 0;

    /* Rounding may order equal channels otherwise, or break one of many near ties. So the choice
     * is tested on its own, and if the control then differs, that for the recorded choice. */
    for (int forced = 0; forced < 2 && !close; forced++) {
        ctl_reset(memory);
        close = 1;
        for (int k = 0; k < {{ examples | length }}; k++) {
            const int16_t *recorded = schedules + k * CTL_CHANNELS;
            options.schedule = forced ? recorded : NULL;
            sound &= ctl_step(memory, readings + k * CTL_OUTPUTS, &options, schedule, plan) == CTL_OK;
            add_polls(memory, schedule);
            sound &= strangers(schedule, recorded) <= CTL_CHANNELS / 8;
            for (int i = 0, at = k * CTL_INPUTS; i < CTL_INPUTS; i++, at++) {
                close &= magnitude(plan[i] - controls[at]) <= tolerances[at];
            }
        }
    }
    ctl_reset(memory);
    return sound && close ? CTL_OK : CTL_SELF_TEST_FAILED;
}
{% else %}
/* The model has no recorded steps, so nothing can be shown. */
int ctl_self_test(ctl_memory *memory)
{
    (void)add_polls;
    ctl_reset(memory);
    return CTL_SELF_TEST_FAILED;
}
{% endif %}
