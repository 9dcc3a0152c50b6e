/* A tank behind a slow pump, as an FMI 2.0 Model Exchange unit. It spills at its rim, in an event.
 * It refuses a call in the wrong mode. With STEPS it is for Co-Simulation. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"

#define UNUSED __attribute__((unused))
#define RIM 9.0
#ifndef D
#define D 0
#endif

enum { LEVEL, FLOW, LEVEL_RATE, FLOW_RATE, VOLTS, PRESSURE, VARIABLES };
typedef enum { INSTANTIATED, INITIALISING, EVENT, CONTINUOUS } Mode;
typedef struct { Mode mode; double value[VARIABLES]; } Tank;

static fmi2Status change(Tank *tank, Mode from, Mode to) {
    if (tank->mode != from) return fmi2Error;
    tank->mode = to;
    return fmi2OK;
}

static const double *updated(Tank *tank) {
    double *v = tank->value;
    v[LEVEL_RATE] = v[FLOW] - 0.5 * sqrt(v[LEVEL]);
    v[FLOW_RATE] = 2 * (0.5 * v[VOLTS] - v[FLOW]);
    v[PRESSURE] = 98.1 * v[LEVEL] + D * v[VOLTS];
    return v;
}

fmi2Component fmi2Instantiate(fmi2String name UNUSED, fmi2Type type UNUSED, fmi2String guid UNUSED,
                              fmi2String resources UNUSED, const fmi2CallbackFunctions *f UNUSED,
                              fmi2Boolean visible UNUSED, fmi2Boolean logging UNUSED) {
    Tank *tank = malloc(sizeof *tank);
    if (tank) *tank = (Tank){INSTANTIATED, {[LEVEL] = 3, [FLOW] = 1, [VOLTS] = 2}};
    return tank;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance UNUSED,
                               fmi2Real tolerance UNUSED, fmi2Real start UNUSED,
                               fmi2Boolean has_stop UNUSED, fmi2Real stop UNUSED) {
    return change(c, INSTANTIATED, INSTANTIATED);
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return change(c, INSTANTIATED, INITIALISING); }
fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return change(c, INITIALISING, EVENT); }
fmi2Status fmi2EnterEventMode(fmi2Component c) { return change(c, CONTINUOUS, EVENT); }
fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) { return change(c, EVENT, CONTINUOUS); }
fmi2Status fmi2SetTime(fmi2Component c, fmi2Real t UNUSED) { return change(c, CONTINUOUS, CONTINUOUS); }

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    double *level = &((Tank *)c)->value[LEVEL];
    *info = (fmi2EventInfo){.valuesOfContinuousStatesChanged = *level > RIM};
    *level = fmin(*level, RIM);
    return change(c, EVENT, EVENT);
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean final UNUSED,
                                       fmi2Boolean *event, fmi2Boolean *terminate) {
    *event = ((Tank *)c)->value[LEVEL] > RIM;
    *terminate = fmi2False;
    return change(c, CONTINUOUS, CONTINUOUS);
}

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) {
    memcpy(((Tank *)c)->value, x, n * sizeof *x);
    return change(c, CONTINUOUS, CONTINUOUS);
}

fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t n) {
    memcpy(x, updated(c), n * sizeof *x);
    return fmi2OK;
}

fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real rate[], size_t n) {
    memcpy(rate, updated(c) + LEVEL_RATE, n * sizeof *rate);
    return isnan(rate[LEVEL]) ? fmi2Error : fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference at[], size_t n, fmi2Real out[]) {
    for (size_t k = 0; k < n; k++) out[k] = updated(c)[at[k]];
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference at[], size_t n, const fmi2Real in[]) {
    for (size_t k = 0; k < n; k++) {
        if (at[k] != VOLTS) return fmi2Error;
        ((Tank *)c)->value[VOLTS] = in[k];
    }
    return change(c, EVENT, EVENT);
}

#ifdef STEPS
fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t UNUSED, fmi2Real dt, fmi2Boolean final UNUSED) {
    for (int k = 0; k < 100000; k++) {
        updated(c);
        for (int i = LEVEL; i <= FLOW; i++)
            ((Tank *)c)->value[i] += dt / 100000 * ((Tank *)c)->value[LEVEL_RATE + i];
    }
    return fmi2OK;
}
#endif
