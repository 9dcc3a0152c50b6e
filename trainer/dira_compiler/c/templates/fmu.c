/* {{ name }}.c as an FMI 2.0 co-simulation unit, written by dira compile. Do not edit it.
 *
 * The controller samples its inputs once a period, from the start time on, and holds its outputs.
 * After fmi2DoStep, the outputs are the decision that it took. A master may also read them between
 * setting the inputs and stepping: it then sees that same decision, and so adds no delay.
 *
 * Built from source, its functions are named {{ name }}_fmi2DoStep and so on. For a shared library,
 * define FMI2_OVERRIDE_FUNCTION_PREFIX, and they have their plain names.
 */
#include "{{ name }}.c"

#include <stdlib.h>

#if !defined(FMI2_FUNCTION_PREFIX) && !defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
#define FMI2_FUNCTION_PREFIX {{ name }}_
#endif

#ifdef __has_include
#if !__has_include("fmi2Functions.h")
#define WITHOUT_FMI_HEADERS
#endif
#endif

#ifndef WITHOUT_FMI_HEADERS
#include "fmi2Functions.h" /* the importer supplies it */
#define NAMED(function) function
#else
typedef enum { fmi2OK, fmi2Discard = 2, fmi2Error } fmi2Status;
typedef enum { fmi2CoSimulation = 1 } fmi2Type;
typedef int fmi2StatusKind;
typedef void (*fmi2CallbackLogger)(void *, const char *, fmi2Status, const char *, const char *, ...);
typedef struct {
    fmi2CallbackLogger logger;
    void (*unused[3])(void);
    void *componentEnvironment;
} fmi2CallbackFunctions;
#ifdef FMI2_OVERRIDE_FUNCTION_PREFIX
#define NAMED(function) function
#else
#define JOINED(prefix, function) prefix##function
#define PREFIXED(prefix, function) JOINED(prefix, function)
#define NAMED(function) PREFIXED(FMI2_FUNCTION_PREFIX, function)
#endif
#ifdef _WIN32
#define FMI2_Export __declspec(dllexport)
#else
#define FMI2_Export
#endif
#endif

#define FMI(type, function) FMI2_Export type NAMED(fmi2##function)

/* Value references. The reals are inputs, from PLAN on outputs, and from INITIAL on parameters. */
enum {
    SETPOINT = CTL_OUTPUTS,
    REFERENCE = SETPOINT + CTL_STATES,
    LOAD = REFERENCE + CTL_TRACKED,
    PLAN = LOAD + CTL_LOADS,
    REPORTS = PLAN + CTL_PLAN_STEPS * CTL_INPUTS,
    INITIAL = REPORTS{% for length in reports.values() %} + CTL_{{ length }}{% endfor %},
    REALS = INITIAL + CTL_INPUTS,
    INTEGERS = {{ 2 if info.layout.wireless else 1 }} * CTL_CHANNELS, /* the schedule, and then any polls */
    CHANNEL_UP = CTL_OUTPUTS,
    ACTUATOR_UP = CHANNEL_UP + CTL_CHANNELS,
    LOAD_UP = ACTUATOR_UP + CTL_ACTUATORS,
    FLAGS = LOAD_UP + CTL_LOADS
};

struct state {
    ctl_memory memory, next; /* before the coming sample, and after it */
    double reals[REALS], start, time, samples;
    int16_t integers[INTEGERS];
    uint8_t flags[FLAGS];
    int due;        /* whether `time` is a sampling instant, whose sample is still to be taken */
    int unanswered; /* whether an input has been set since the last decision or step */
};

struct unit {
    struct state now;
    fmi2CallbackLogger log;
    void *environment;
    char name[64];
};

static fmi2Status fail(const struct unit *unit, const char *cause)
{
    if (unit->log) unit->log(unit->environment, unit->name, fmi2Error, "logStatusError", cause);
    return fmi2Error;
}

/* Let `next` start from the inputs in force, unless they are the trim. */
static int begin(struct state *now)
{
    ctl_real inputs[CTL_INPUTS];
    int moved = 0;

    for (int i = 0; i < CTL_INPUTS; i++) {
        inputs[i] = (ctl_real)now->reals[INITIAL + i];
        moved |= inputs[i] != trim[i];
    }
    return moved ? ctl_reset_from(&now->next, inputs) : CTL_OK;
}

/* Fill in the outputs and `next`. */
static fmi2Status sample(struct unit *unit)
{
    static const char *const causes[] = {
        "", "a reading is not finite", "the set-point is no equilibrium under the trim",
        "the reference is not finite", "this model has no estimator, so it needs every reading",
        "", "the control is not finite: the readings are too large for this model"};
    struct state *now = &unit->now;
    ctl_options options = {NULL, NULL, NULL, NULL, NULL, NULL, 0{{ ", NULL" if info.layout.loads }}};
    ctl_real values[REPORTS];
    double *out = now->reals + PLAN;
    int status;

    for (int i = 0; i < PLAN; i++) values[i] = (ctl_real)now->reals[i];
    options.setpoint = values + SETPOINT;
    options.reference = CTL_TRACKED > 0 ? values + REFERENCE : NULL;
    options.sensors = now->flags;
    options.channels = now->flags + CHANNEL_UP;
    options.actuators = now->flags + ACTUATOR_UP;
{% if info.layout.loads %}
    for (int i = 0; i < CTL_LOADS; i++) {
        if (!now->flags[LOAD_UP + i]) values[LOAD + i] = (ctl_real)NAN;
    }
    options.loads = values + LOAD;
{% endif %}
    now->next = now->memory;
    if (!now->samples && begin(now) != CTL_OK) return fail(unit, "initial_control is not finite");
    status = ctl_step(&now->next, values, &options, now->integers, values + PLAN);
{% if info.layout.wireless %}
    for (int j = 0; j < CTL_CHANNELS; j++) now->integers[CTL_CHANNELS + j] = (int16_t)now->next.polls[j];
{% endif %}
    for (int i = PLAN; i < REPORTS; i++) *out++ = values[i];
{% for field, length in reports.items() %}
    for (int i = 0; i < CTL_{{ length }}; i++) *out++ = now->next.{{ field }}[i];
{% endfor %}
    now->unanswered = status != CTL_OK;
    return now->unanswered ? fail(unit, causes[status]) : fmi2OK;
}

static fmi2Status preview(struct unit *unit)
{
    return unit->now.unanswered && unit->now.due ? sample(unit) : fmi2OK;
}

/* Takes every sample from `time` up to, but not including, `time + step`, with the inputs held. */
FMI(fmi2Status, DoStep)(void *instance, double time, double step, int no_way_back)
{
    struct unit *unit = instance;
    struct state *now = &unit->now;
    const double period = {{ info.layout.period }}, end = (time + step - now->start) / period;
    /* A master's times are rounded, so one this near a sampling instant counts as that instant. */
    const double slack = fmin(1e-3, step / period / 2);

    (void)no_way_back;
    if (!(step >= 0 && end < 1e15)) return fail(unit, "a step must be finite, and go forwards");
    if (!(fabs(time - now->time) < period / 2)) {
        return fail(unit, "a step must start where the last one ended");
    }
    if (step == 0) return fmi2OK;
    for (; now->due || now->samples < end - slack; now->samples++) {
        if (sample(unit) != fmi2OK) return fmi2Error;
        now->memory = now->next;
        now->due = 0;
    }
    now->time = time + step;
    now->due = now->samples <= end + slack;
    now->unanswered = 0;
    return fmi2OK;
}

FMI(fmi2Status, Reset)(void *instance)
{
    struct state *now = &((struct unit *)instance)->now;
    static const double starts[] = {
{% for each in variables if each.type == "Real" and each.causality == "input" %}
        {{ each.start }},
{% endfor %}
    };

    memset(now, 0, sizeof *now);
    memcpy(now->reals, starts, sizeof starts);
    for (int i = 0; i < CTL_INPUTS; i++) now->reals[INITIAL + i] = trim[i];
    memset(now->flags, 1, sizeof now->flags);
    ctl_reset(&now->memory);
    now->due = now->unanswered = 1;
    return fmi2OK;
}

FMI(void *, Instantiate)(const char *name, fmi2Type type, const char *guid, const char *resources,
                         const fmi2CallbackFunctions *callbacks, int visible, int logging)
{
    struct unit *unit = calloc(1, sizeof *unit);

    (void)resources, (void)visible, (void)logging;
    if (!unit) return NULL;
    if (name) strncpy(unit->name, name, sizeof unit->name - 1);
    if (callbacks) unit->log = callbacks->logger, unit->environment = callbacks->componentEnvironment;
    if (type != fmi2CoSimulation || !guid || strcmp(guid, "{{ guid }}")) {
        fail(unit, "this is a co-simulation unit, and its GUID is {{ guid }}");
{% if info.examples %}
    } else if (ctl_self_test(&unit->now.memory) != CTL_OK) {
        fail(unit, "this build does not reproduce the model's examples");
{% endif %}
    } else {
        NAMED(fmi2Reset)(unit);
        return unit;
    }
    free(unit);
    return NULL;
}

FMI(void, FreeInstance)(void *instance) { free(instance); }

FMI(fmi2Status, SetupExperiment)(void *instance, int has_tolerance, double tolerance, double start,
                          int has_stop, double stop)
{
    struct state *now = &((struct unit *)instance)->now;

    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    now->start = now->time = start;
    return fmi2OK;
}

static int is_output(unsigned real_reference)
{
    return real_reference >= PLAN && real_reference < INITIAL;
}

FMI(fmi2Status, GetReal)(void *instance, const unsigned *references, size_t count, double *values)
{
    struct unit *unit = instance;

    for (size_t k = 0; k < count; k++) {
        if (references[k] >= REALS) return fail(unit, "there is no such real");
        if (is_output(references[k]) && preview(unit) != fmi2OK) return fmi2Error;
        values[k] = unit->now.reals[references[k]];
    }
    return fmi2OK;
}

FMI(fmi2Status, GetInteger)(void *instance, const unsigned *references, size_t count, int *values)
{
    struct unit *unit = instance;

    for (size_t k = 0; k < count; k++) {
        if (references[k] >= INTEGERS) return fail(unit, "there is no such integer");
        if (preview(unit) != fmi2OK) return fmi2Error;
        values[k] = unit->now.integers[references[k]];
    }
    return fmi2OK;
}

FMI(fmi2Status, GetBoolean)(void *instance, const unsigned *references, size_t count, int *values)
{
    struct unit *unit = instance;

    for (size_t k = 0; k < count; k++) {
        if (references[k] >= FLAGS) return fail(unit, "there is no such flag");
        values[k] = unit->now.flags[references[k]];
    }
    return fmi2OK;
}

FMI(fmi2Status, SetReal)(void *instance, const unsigned *references, size_t count, const double *values)
{
    struct unit *unit = instance;

    for (size_t k = 0; k < count; k++) {
        if (references[k] >= REALS || is_output(references[k])) {
            return fail(unit, "that real is no input");
        }
        unit->now.reals[references[k]] = values[k];
        unit->now.unanswered = 1;
    }
    return fmi2OK;
}

FMI(fmi2Status, SetBoolean)(void *instance, const unsigned *references, size_t count, const int *values)
{
    struct unit *unit = instance;

    for (size_t k = 0; k < count; k++) {
        if (references[k] >= FLAGS) return fail(unit, "there is no such flag");
        unit->now.flags[references[k]] = values[k] != 0;
        unit->now.unanswered = 1;
    }
    return fmi2OK;
}

FMI(fmi2Status, GetFMUstate)(void *instance, void **saved)
{
    if (!*saved && !(*saved = malloc(sizeof(struct state)))) return fail(instance, "no memory");
    memcpy(*saved, &((struct unit *)instance)->now, sizeof(struct state));
    return fmi2OK;
}

FMI(fmi2Status, SetFMUstate)(void *instance, void *saved)
{
    memcpy(&((struct unit *)instance)->now, saved, sizeof(struct state));
    return fmi2OK;
}

FMI(fmi2Status, FreeFMUstate)(void *instance, void **saved)
{
    (void)instance;
    free(*saved);
    *saved = NULL;
    return fmi2OK;
}

FMI(const char *, GetTypesPlatform)(void) { return "default"; }

FMI(const char *, GetVersion)(void) { return "2.0"; }

/* The rest have nothing to do, or are what the description says that this unit cannot do. */
{% set selection = "const unsigned *references, size_t count, " %}
{% set unable = 'fail(instance, "this unit cannot do that")' %}
{% set nothing = 'count ? fail(instance, "there is no such variable") : fmi2OK' %}
{% for function, parameters, result in [
    ("SetDebugLogging", "int on, size_t count, const char *const *categories", "fmi2OK"),
    ("EnterInitializationMode", "", "fmi2OK"),
    ("ExitInitializationMode", "", "fmi2OK"),
    ("Terminate", "", "fmi2OK"),
    ("GetString", selection ~ "const char **values", nothing),
    ("SetString", selection ~ "const char *const *values", nothing),
    ("SetInteger", selection ~ "const int *values", nothing),
    ("SerializedFMUstateSize", "void *saved, size_t *size", unable),
    ("SerializeFMUstate", "void *saved, char *bytes, size_t size", unable),
    ("DeSerializeFMUstate", "const char *bytes, size_t size, void **saved", unable),
    ("GetDirectionalDerivative", selection ~ "const unsigned *known, size_t knowns, const double *seed, double *values", unable),
    ("SetRealInputDerivatives", selection ~ "const int *orders, const double *values", unable),
    ("GetRealOutputDerivatives", selection ~ "const int *orders, double *values", unable),
    ("CancelStep", "", unable),
    ("GetStatus", "fmi2StatusKind kind, fmi2Status *value", "fmi2Discard"),
    ("GetRealStatus", "fmi2StatusKind kind, double *value", "fmi2Discard"),
    ("GetIntegerStatus", "fmi2StatusKind kind, int *value", "fmi2Discard"),
    ("GetBooleanStatus", "fmi2StatusKind kind, int *value", "fmi2Discard"),
    ("GetStringStatus", "fmi2StatusKind kind, const char **value", "fmi2Discard"),
] %}
{% set all = ["void *instance"] + (parameters.split(", ") if parameters else []) %}

FMI(fmi2Status, {{ function }})({{ all | join(", ") }})
{
    {% for each in all %}(void){{ each.split()[-1].lstrip("*") }}{{ ";" if loop.last else ", " }}{% endfor %}

    return {{ result }};
}
{% endfor %}
