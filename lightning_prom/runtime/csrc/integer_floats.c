/* The steps of an integer program that hand whole maps to the float engine, and take them back.
 *
 *   TO_FLOATS     turns a map of integers into one of floats
 *   RUN_FLOATS    runs a float program, whose workspace is the target. Its table has the program's
 *                 number, and then the map of each input. The scratch space holds their addresses
 *   READ_FLOATS   copies a value out of that workspace. Its table has the program's number, and
 *                 the value's
 */
#include "integer.h"
#include "internal.h"

void prom_run_float_step(const PromIntegerProgram *program, const PromStep *step, const void *input,
                         uint8_t *arena) {
    const PromMap *maps = program->maps;
    void *target = arena + maps[step->target].place;
    if (step->kind == PROM_STEP_TO_FLOATS) {
        const PromMap *source = &maps[step->source];
        prom_read_map(source, arena, 0, 1, source->shape.channels * area(source->shape), target);
        return;
    }
    const int32_t *table = (const int32_t *)(program->constants + step->table);
    PromProgram floats = program->float_programs[table[0]];
    /* The workspace was planned for the last and plainest kernels. */
    for (int i = 0; prom_kernels(i); i++) floats.kernels = prom_kernels(i);
    if (step->kind == PROM_STEP_READ_FLOATS) {
        prom_read(&floats, arena + maps[step->source].place, table[1], target);
        return;
    }
    const float **inputs = (const float **)(arena + step->scratch);
    for (int i = 0; i < floats.inputs; i++) {
        const int32_t place = maps[table[1 + i]].place;
        inputs[i] = place == PROM_NONE ? input : (const void *)(arena + place);
    }
    prom_run(&floats, inputs, target, NULL);
}
