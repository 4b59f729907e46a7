/* Prefetching at an even pace through a block's arithmetic, so that the wait for memory
 * overlaps with it. In bursts, the prefetches would stall as loads do.
 */
#ifndef PACKCONV_FETCH_H
#define PACKCONV_FETCH_H

#include "cores.h"
#include "vector.h"

/* Returns a fetcher that covers the block's `ahead` bytes in `ticks` ticks. */
INLINE pc_fetcher fetcher_for(const pc_block *block, ptrdiff_t ticks)
{
    uintptr_t src = (uintptr_t)block->next_src;
    return (pc_fetcher){src, (uintptr_t)block->next_dst - src, (block->ahead + ticks - 1) / ticks};
}

INLINE void fetch(pc_fetcher *next, int ticks)
{
    EACH(i, ticks, 8) {
        __builtin_prefetch((void *)next->src, 0, 2);
        __builtin_prefetch((void *)(next->src + next->apart), 0, 2);
        next->src += next->step;
    }
}

/* Prefetches the cache line `ahead` bytes after `address`, which need not be valid memory. */
INLINE void prefetch(const void *address, ptrdiff_t ahead)
{
    __builtin_prefetch((void *)((uintptr_t)address + ahead), 0, 3);
}

/* Moves what lies `ahead` bytes after `at` on from the second-level cache to the first. */
INLINE void fetch_close(const void *array, ptrdiff_t at, int mixed, int ahead)
{
    EACH(line, (V * item_size(mixed) + 63) / 64, 2)
        prefetch(array, at * item_size(mixed) + ahead + 64 * line);
}

#endif
