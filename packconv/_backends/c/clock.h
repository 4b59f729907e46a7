/* A clock that is cheap enough to read for each block, and a pause. Both are good to some
 * milliseconds.
 */
#ifndef PACKCONV_CLOCK_H
#define PACKCONV_CLOCK_H

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#define NOGDI
#include <windows.h>

static inline double pc_seconds(void) { return 1e-3 * GetTickCount64(); }
static inline void pc_pause(void) { Sleep(1); }

#else
#include <time.h>
#ifndef CLOCK_MONOTONIC_COARSE
#define CLOCK_MONOTONIC_COARSE CLOCK_MONOTONIC
#endif

static inline double pc_seconds(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static inline void pc_pause(void) { nanosleep(&(struct timespec){0, 500000}, NULL); }
#endif

#endif
