/* An FMI 2.0 Model Exchange unit with events, of which a process may make only one.
 * Every 0.01 s it adds 0.01 u to the rate of `total`. `saw` counts the time, and wraps at 0.237. */
#include <string.h>

#include "fmi2Functions.h"

#pragma GCC diagnostic ignored "-Wunused-parameter"
#define TICK 0.01
#define WRAP 0.237

static double x[2], rate, u, now;
static int ticks, made;

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *f, fmi2Boolean visible, fmi2Boolean log) {
    return made++ ? NULL : x;
}

void fmi2FreeInstance(fmi2Component c) {}
fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2EnterEventMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) { return fmi2OK; }
fmi2Status fmi2SetTime(fmi2Component c, fmi2Real t) { return now = t, fmi2OK; }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    return fmi2OK;
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    if (now >= (ticks + 1) * TICK) ticks++, rate += TICK * u;
    if (x[1] > WRAP) x[1] = 0;
    *info = (fmi2EventInfo){.valuesOfContinuousStatesChanged = fmi2True,
                            .nextEventTimeDefined = fmi2True, .nextEventTime = (ticks + 1) * TICK};
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean final, fmi2Boolean *event,
                                       fmi2Boolean *terminate) {
    return *event = *terminate = fmi2False, fmi2OK;
}

fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real out[], size_t n) {
    return out[0] = x[1] - WRAP, fmi2OK;
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real in[], size_t n) {
    return memcpy(x, in, sizeof x), fmi2OK;
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real out[], size_t n) {
    return memcpy(out, x, sizeof x), fmi2OK;
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real out[], size_t n) {
    return out[0] = rate, out[1] = 1, fmi2OK;
}

/* Only the input is ever asked for. */
fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference at[], size_t n, fmi2Real out[]) {
    return out[0] = u, fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference at[], size_t n, const fmi2Real in[]) {
    return u = in[0], fmi2OK;
}
