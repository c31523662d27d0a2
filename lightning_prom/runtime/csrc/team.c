/* Shares a kernel's work among the threads that are in prom_help.
 *
 * Each thread does the part with its own number, and then any that no other has claimed. The thread
 * that runs the program has the number 0, so it never waits for a helper that has not arrived.
 */
#include <stdatomic.h>

#include "internal.h"

#if defined(_WIN32)
__declspec(dllimport) int __stdcall SwitchToThread(void);
#define give_way SwitchToThread
#else
#include <sched.h>
#define give_way sched_yield
#endif

enum { MOST_THREADS = 64 };
enum { PATIENCE = 20000 }; /* looks at a counter, before another may have the core */

/* Each is the number of a job, and may wrap around. A part has a cache line to itself. */
typedef struct {
    _Alignas(PROM_ALIGNMENT) atomic_uint claimed, done;
    float peak;
} Progress;

typedef struct {
    PromTeam seen;
    atomic_int size;
    atomic_uint issued;
    Kernel *kernel;
    const Job *job;
    Progress parts[MOST_THREADS];
} Team;

/* A thread that is late finds all parts of its job claimed, even if later jobs have begun. */
static void do_parts(Team *team, unsigned job, int first) {
    for (int i = 0, size = team->size; i < size; i++) {
        const int index = (first + i) % size;
        Progress *part = &team->parts[index];
        unsigned before = job - 1;
        if (part->claimed != before ||
            !atomic_compare_exchange_strong(&part->claimed, &before, job))
            continue;
        part->peak = team->kernel(team->job, (Part){index, team->size});
        atomic_store_explicit(&part->done, job, memory_order_release);
    }
}

static float share_out(PromTeam *seen, Kernel *kernel, const Job *job) {
    Team *team = (Team *)seen;
    team->kernel = kernel;
    team->job = job;
    const unsigned number = ++team->issued;
    do_parts(team, number, 0);
    float peak = 0;
    for (const Progress *part = team->parts; part < team->parts + seen->size; part++) {
        for (unsigned looks = 1; part->done != number; looks++)
            if (looks % PATIENCE == 0) give_way();
        peak = higher(peak, part->peak);
    }
    return peak;
}

size_t prom_team_bytes(void) { return sizeof(Team); }

void prom_set_threads(PromTeam *seen, int32_t threads) {
    Team *team = (Team *)seen;
    *seen = (PromTeam){smaller(threads, MOST_THREADS), share_out};
    for (int i = 0; i < seen->size; i++) team->parts[i].claimed = team->issued;
    team->size = seen->size;
}

void prom_help(PromTeam *seen, int32_t number) {
    Team *team = (Team *)seen;
    for (unsigned looks = 1, last = team->issued - 1; team->size > 1; looks++) {
        const unsigned job = team->issued;
        if (job != last) do_parts(team, last = job, number), looks = 1;
        if (looks % PATIENCE == 0) give_way();
    }
}
