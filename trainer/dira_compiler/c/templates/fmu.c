/* {{ name }}.c as an FMI 2.0 co-simulation unit, written by dira compile. Do not edit it.
 *
 * The controller samples its inputs once a period, from the start time on, and holds its outputs.
 * After fmi2DoStep, the outputs are the decision that it took. A master may also read them between
 * setting the inputs and stepping: it then sees that same decision, and so adds no delay.
 *
 * The types are those of the standard's fmi2TypesPlatform.h, so that no header is needed.
 */
#include "{{ name }}.c"

#include <stdlib.h>

/* An importer that links several units from source gives each a prefix. */
#ifdef FMI2_FUNCTION_PREFIX
#define JOINED(prefix, function) prefix##function
#define PREFIXED(prefix, function) JOINED(prefix, function)
#define NAMED(function) PREFIXED(FMI2_FUNCTION_PREFIX, function)
#else
#define NAMED(function) function
#endif
#ifdef _WIN32
#define FMI(type, function) __declspec(dllexport) type NAMED(fmi2##function)
#else
#define FMI(type, function) type NAMED(fmi2##function)
#endif

enum { FMI_OK = 0, FMI_DISCARD = 2, FMI_ERROR = 3, FMI_CO_SIMULATION = 1 };

typedef void logger(void *environment, const char *instance, int status, const char *category,
                    const char *format, ...);
struct callbacks {
    logger *log;
    void *(*allocate)(size_t, size_t);
    void (*release)(void *), (*finished)(void *, int);
    void *environment;
};

/* Value references. Those of the reals that are outputs start at PLAN. */
enum {
    SETPOINT = CTL_OUTPUTS,
    REFERENCE = SETPOINT + CTL_STATES,
    PLAN = REFERENCE + CTL_TRACKED,
    REPORTS = PLAN + CTL_PLAN_STEPS * CTL_INPUTS,
    REALS = REPORTS{% for length in reports.values() %} + CTL_{{ length }}{% endfor %},
    CHANNEL_UP = CTL_OUTPUTS,
    ACTUATOR_UP = CHANNEL_UP + CTL_CHANNELS,
    FLAGS = ACTUATOR_UP + CTL_ACTUATORS
};

struct state {
    ctl_memory memory, next; /* before the coming sample, and after it */
    double reals[REALS], start, time, samples;
    int16_t schedule[CTL_CHANNELS];
    uint8_t flags[FLAGS];
    int unanswered; /* whether an input has been set since the last decision or step */
};

struct unit {
    struct state now;
    logger *log;
    void *environment;
    char name[64];
};

static int fail(const struct unit *unit, const char *cause)
{
    if (unit->log) unit->log(unit->environment, unit->name, FMI_ERROR, "logStatusError", cause);
    return FMI_ERROR;
}

/* Periods from the coming sample to this time. A master's sum of steps may be off by rounding. */
static double periods_past(const struct state *now, double time)
{
    const double periods = (time - now->start) / {{ info.layout.period }} - now->samples;
    return fabs(periods) < 1e-3 ? 0 : periods;
}

/* Fill in the outputs and `next`. */
static int sample(struct unit *unit)
{
    static const char *const causes[] = {
        "", "a reading is not finite", "the set-point is no equilibrium under the trim",
        "the reference is not finite", "this model has no estimator, so it needs every reading",
        "", "the control is not finite: the readings are too large for this model"};
    struct state *now = &unit->now;
    ctl_options options = {NULL, NULL, NULL, NULL, NULL, NULL, 0};
    ctl_real values[REPORTS];
    double *out = now->reals + PLAN;
    int status;

    for (int i = 0; i < PLAN; i++) values[i] = (ctl_real)now->reals[i];
    options.setpoint = values + SETPOINT;
    options.reference = CTL_TRACKED > 0 ? values + REFERENCE : NULL;
    options.sensors = now->flags;
    options.channels = now->flags + CHANNEL_UP;
    options.actuators = now->flags + ACTUATOR_UP;
    now->next = now->memory;
    status = ctl_step(&now->next, values, &options, now->schedule, values + PLAN);
    for (int i = PLAN; i < REPORTS; i++) *out++ = values[i];
{% for field, length in reports.items() %}
    for (int i = 0; i < CTL_{{ length }}; i++) *out++ = now->next.{{ field }}[i];
{% endfor %}
    now->unanswered = status != CTL_OK;
    return now->unanswered ? fail(unit, causes[status]) : FMI_OK;
}

static int preview(struct unit *unit)
{
    const struct state *now = &unit->now;
    return now->unanswered && periods_past(now, now->time) == 0 ? sample(unit) : FMI_OK;
}

FMI(int, DoStep)(void *instance, double time, double step, int no_way_back)
{
    struct unit *unit = instance;
    struct state *now = &unit->now;
    const int due = periods_past(now, time) >= 0;

    (void)no_way_back;
    if (periods_past(now, time) > 0 || !(periods_past(now, time + step) <= due + 1e-3)) {
        return fail(unit, "a step passes over a sampling instant: let its size divide "
                          "the period of {{ info.layout.period }} s");
    }
    now->time = time;
    if (due && periods_past(now, time + step) > 0) {
        if (sample(unit) != FMI_OK) return FMI_ERROR;
        now->memory = now->next;
        now->samples++;
    }
    now->time = time + step;
    now->unanswered = 0;
    return FMI_OK;
}

FMI(int, Reset)(void *instance)
{
    struct state *now = &((struct unit *)instance)->now;
    static const double starts[] = {
{% for each in variables if each.type == "Real" and not each.output %}
        {{ each.start }},
{% endfor %}
    };

    memset(now, 0, sizeof *now);
    memcpy(now->reals, starts, sizeof starts);
    memset(now->flags, 1, sizeof now->flags);
    ctl_reset(&now->memory);
    now->unanswered = 1;
    return FMI_OK;
}

FMI(void *, Instantiate)(const char *name, int type, const char *guid, const char *resources,
                         const struct callbacks *callbacks, int visible, int logging)
{
    struct unit *unit = calloc(1, sizeof *unit);

    (void)resources, (void)visible, (void)logging;
    if (!unit) return NULL;
    if (name) strncpy(unit->name, name, sizeof unit->name - 1);
    if (callbacks) unit->log = callbacks->log, unit->environment = callbacks->environment;
    if (type != FMI_CO_SIMULATION || !guid || strcmp(guid, "{{ guid }}")) {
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

FMI(int, SetupExperiment)(void *instance, int has_tolerance, double tolerance, double start,
                          int has_stop, double stop)
{
    struct state *now = &((struct unit *)instance)->now;

    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    now->start = now->time = start;
    return FMI_OK;
}

FMI(int, GetReal)(void *instance, const unsigned *references, size_t count, double *values)
{
    struct unit *unit = instance;

    for (size_t k = 0; k < count; k++) {
        if (references[k] >= REALS) return fail(unit, "there is no such real");
        if (references[k] >= PLAN && preview(unit) != FMI_OK) return FMI_ERROR;
        values[k] = unit->now.reals[references[k]];
    }
    return FMI_OK;
}

FMI(int, GetInteger)(void *instance, const unsigned *references, size_t count, int *values)
{
    struct unit *unit = instance;

    for (size_t k = 0; k < count; k++) {
        if (references[k] >= CTL_CHANNELS) return fail(unit, "there is no such integer");
        if (preview(unit) != FMI_OK) return FMI_ERROR;
        values[k] = unit->now.schedule[references[k]];
    }
    return FMI_OK;
}

FMI(int, GetBoolean)(void *instance, const unsigned *references, size_t count, int *values)
{
    struct unit *unit = instance;

    for (size_t k = 0; k < count; k++) {
        if (references[k] >= FLAGS) return fail(unit, "there is no such flag");
        values[k] = unit->now.flags[references[k]];
    }
    return FMI_OK;
}

FMI(int, SetReal)(void *instance, const unsigned *references, size_t count, const double *values)
{
    struct unit *unit = instance;

    for (size_t k = 0; k < count; k++) {
        if (references[k] >= PLAN) return fail(unit, "that real is no input");
        unit->now.reals[references[k]] = values[k];
        unit->now.unanswered = 1;
    }
    return FMI_OK;
}

FMI(int, SetBoolean)(void *instance, const unsigned *references, size_t count, const int *values)
{
    struct unit *unit = instance;

    for (size_t k = 0; k < count; k++) {
        if (references[k] >= FLAGS) return fail(unit, "there is no such flag");
        unit->now.flags[references[k]] = values[k] != 0;
        unit->now.unanswered = 1;
    }
    return FMI_OK;
}

FMI(int, GetFMUstate)(void *instance, void **saved)
{
    if (!*saved && !(*saved = malloc(sizeof(struct state)))) return fail(instance, "no memory");
    memcpy(*saved, &((struct unit *)instance)->now, sizeof(struct state));
    return FMI_OK;
}

FMI(int, SetFMUstate)(void *instance, void *saved)
{
    memcpy(&((struct unit *)instance)->now, saved, sizeof(struct state));
    return FMI_OK;
}

FMI(int, FreeFMUstate)(void *instance, void **saved)
{
    (void)instance;
    free(*saved);
    *saved = NULL;
    return FMI_OK;
}

FMI(const char *, GetTypesPlatform)(void) { return "default"; }

FMI(const char *, GetVersion)(void) { return "2.0"; }

/* The rest have nothing to do, or are what the description says that this unit cannot do. */
{% set selection = "const unsigned *references, size_t count, " %}
{% set unable = 'fail(instance, "this unit cannot do that")' %}
{% set nothing = 'count ? fail(instance, "there is no such variable") : FMI_OK' %}
{% for function, parameters, result in [
    ("SetDebugLogging", "int on, size_t count, const char *const *categories", "FMI_OK"),
    ("EnterInitializationMode", "", "FMI_OK"),
    ("ExitInitializationMode", "", "FMI_OK"),
    ("Terminate", "", "FMI_OK"),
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
    ("GetStatus", "int kind, int *value", "FMI_DISCARD"),
    ("GetRealStatus", "int kind, double *value", "FMI_DISCARD"),
    ("GetIntegerStatus", "int kind, int *value", "FMI_DISCARD"),
    ("GetBooleanStatus", "int kind, int *value", "FMI_DISCARD"),
    ("GetStringStatus", "int kind, const char **value", "FMI_DISCARD"),
] %}
{% set all = ["void *instance"] + (parameters.split(", ") if parameters else []) %}

FMI(int, {{ function }})({{ all | join(", ") }})
{
    {% for each in all %}(void){{ each.split()[-1].lstrip("*") }}{{ ";" if loop.last else ", " }}{% endfor %}

    return {{ result }};
}
{% endfor %}
