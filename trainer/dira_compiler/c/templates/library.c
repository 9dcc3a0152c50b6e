#ifdef DIRA_LIBRARY
/* What dira_runtime calls: the graph alone, on arrays of its own types. To build the library:
 *     cc -O3 -march=native -shared -fPIC -DDIRA_LIBRARY {{ name }}.c -o lib{{ name }}.so -lm
 */

const char dira_description[] =
    {{ description }};

size_t dira_memory_bytes(void) { return sizeof(ctl_memory); }

int dira_processor_fits(void)
{
#if defined(__AVX512F__)
    return __builtin_cpu_supports("avx512f");
#elif defined(__AVX2__)
    return __builtin_cpu_supports("avx2");
#else
    return 1;
#endif
}

/* rows[0] is the memory, and the others are as the description lists them. */
int dira_self_test(void *const *rows) { return {{ "ctl_self_test(rows[0])" if examples else "!rows" }}; }

void dira_run(void *const *rows)
{
    ctl_memory *memory = rows[0];
    real setpoint[CTL_STATES], reference[CTL_TRACKED + 1], plan[CTL_PLAN_STEPS * CTL_INPUTS];
    whole schedule[CTL_CHANNELS];
    struct request request;

    request.setpoint = setpoint;
    request.reference = reference;
{% for row in rows %}
{% set theirs = "((" ~ row.type ~ " *)rows[" ~ loop.index ~ "])[i]" %}
{% set ours = row.address | replace("request.setpoint", "setpoint") | replace("request.reference", "reference") ~ "[i]" %}
{% if row.output and not loop.previtem.output %}
    decide(memory, &request, schedule, plan);
{% endif %}
{% if row.output %}
    for (int i = 0; i < {{ row.size }}; i++) {{ theirs }} = {{ ours }};
{% else %}
    for (int i = 0; i < {{ row.size }}; i++) {{ ours }} = ({{ row.kind }}){{ theirs }};
{% endif %}
{% endfor %}
}
#endif
