/* Many controllers side by side, for simulation. Arrays have a row for each. */
#include "{{ name }}.c"

enum { PLAN = CTL_PLAN_STEPS * CTL_INPUTS };

int batch_self_test(ctl_memory *memory) { return ctl_self_test(memory); }

size_t batch_memory_bytes(void) { return sizeof(ctl_memory); }

void batch_reset(size_t rows, ctl_memory *memories)
{
    for (size_t k = 0; k < rows; k++) ctl_reset(memories + k);
}

/* Without an estimator, it leaves them as they are. */
void batch_estimates(size_t rows, const ctl_memory *memories, double *estimates)
{
#if CTL_ESTIMATOR
    for (size_t k = 0; k < rows; k++) {
        for (int i = 0; i < CTL_STATES; i++) *estimates++ = (double)memories[k].estimate[i];
    }
#endif
}

/* `references` and `loads` may be NULL. A step that fails leaves a plan of NaN. As in the simulator,
 * a schedule names polled sensors too, and their outputs are NaN where no reading came. */
void batch_step(size_t rows, ctl_memory *memories, const double *outputs, const double *references,
                const double *loads, int64_t *schedules, double *plans)
{
    ctl_real y[CTL_OUTPUTS], reference[CTL_TRACKED + 1], d[CTL_LOADS + 1], plan[PLAN];
    int16_t schedule[CTL_CHANNELS];
    uint8_t came[CTL_OUTPUTS];
    ctl_options options;

    memset(&options, 0, sizeof options);
    if (references) options.reference = reference;
#if CTL_LOADS
    if (loads) options.loads = d;
#endif
    if (CTL_SENSORS) options.sensors = came;
    for (size_t k = 0; k < rows; k++) {
        int status;
        for (int i = 0; CTL_SENSORS && i < CTL_OUTPUTS; i++) came[i] = !isnan(outputs[i]);
        for (int i = 0; i < CTL_OUTPUTS; i++) y[i] = (ctl_real)*outputs++;
        for (int i = 0; references && i < CTL_TRACKED; i++) reference[i] = (ctl_real)*references++;
        for (int i = 0; loads && i < CTL_LOADS; i++) d[i] = (ctl_real)*loads++;
        status = ctl_step(memories + k, y, &options, schedule, plan);
        add_polls(memories + k, schedule);
        for (int j = 0; j < CTL_CHANNELS; j++) *schedules++ = schedule[j];
        for (int i = 0; i < PLAN; i++) *plans++ = status == CTL_OK ? (double)plan[i] : (double)NAN;
    }
}
