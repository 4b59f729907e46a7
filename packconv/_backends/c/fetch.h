/* Prefetching at an even pace through a block's arithmetic, so that the wait for memory
 * overlaps with it. In bursts, the prefetches would stall as loads do.
 */
#ifndef PACKCONV_FETCH_H
#define PACKCONV_FETCH_H

#include "cores.h"
#include "vector.h"

/* Covers the block's `ahead` bytes in this many ticks. */
INLINE pc_fetcher fetcher_for(const pc_block *block, ptrdiff_t ticks)
{
    uintptr_t src = (uintptr_t)block->next_src;
    return (pc_fetcher){src, (uintptr_t)block->next_dst - src, (block->ahead + ticks - 1) / ticks};
}

INLINE void fetch(pc_fetcher *next, int ticks)
{
    UNROLL for (int i = 0; i < ticks; i++, next->src += next->step) {
        __builtin_prefetch((void *)next->src, 0, 2);
        __builtin_prefetch((void *)(next->src + next->apart), 0, 2);
    }
}

/* Moves what lies `ahead` bytes after `at` on from the second-level cache to the first. */
INLINE void fetch_close(const void *array, ptrdiff_t at, int mixed, int ahead)
{
    UNROLL for (int line = 0; line < V * item_size(mixed); line += 64)
        __builtin_prefetch((void *)((uintptr_t)array + at * item_size(mixed) + line + ahead), 0, 3);
}

#endif
