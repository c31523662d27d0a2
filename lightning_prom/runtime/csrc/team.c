/* Shares a kernel's work among the threads that are in prom_help.
 *
 * Each part of a job has a ticket, and whichever thread draws it does that part. The thread that
 * runs the program draws tickets too, so it never waits for a helper that has not arrived.
 */
#include "internal.h"

#if !defined(_WIN32) && __has_include(<sched.h>) && (defined(__unix__) || defined(__APPLE__))
#include <sched.h>
#define give_way sched_yield
#elif defined(_WIN32)
__declspec(dllimport) int __stdcall SwitchToThread(void);
#define give_way SwitchToThread
#else
#define give_way()
#endif

enum { PATIENCE = 2000 }; /* looks at a counter, before another thread may have the core */

static bool do_a_part(Team *team) {
    unsigned ticket = team->drawn;
    if ((int)(team->issued - ticket) <= 0) return false;
    if (!atomic_compare_exchange_strong(&team->drawn, &ticket, ticket + 1)) return true;
    const Part part = {ticket - team->first, team->size};
    team->peaks[part.index] = team->kernel(team->job, part);
    team->done++;
    return true;
}

float prom_share(Team *team, Kernel *kernel, const Job *job) {
    if (team->size <= 1) return kernel(job, (Part){0, 1});
    team->kernel = kernel;
    team->job = job;
    team->first = team->issued;
    team->issued += team->size;
    while (do_a_part(team)) continue;
    for (unsigned looks = 1; team->done != team->issued; looks++)
        if (looks % PATIENCE == 0) give_way();

    float peak = 0;
    for (int i = 0; i < team->size; i++)
        if (team->peaks[i] > peak || isnan(team->peaks[i])) peak = team->peaks[i];
    return peak;
}

void prom_set_threads(PromWorkspace *workspace, int32_t threads) {
    workspace->team.size = smaller(threads, MOST_THREADS);
    workspace->team.is_open = threads > 1;
}

void prom_help(PromWorkspace *workspace) {
    for (unsigned looks = 1; workspace->team.is_open; looks++) {
        if (do_a_part(&workspace->team)) looks = 1;
        if (looks % PATIENCE == 0) give_way();
    }
}
