/* Prefetching at an even pace through a block's arithmetic, so that the wait for memory
 * overlaps with it. In bursts, the prefetches would stall as loads do.
 */
#ifndef PACKCONV_FETCH_H
#define PACKCONV_FETCH_H

#include "cores.h"
#include "vector.h"

typedef struct { uintptr_t src, apart, step; } fetcher;

/* Covers the block's `ahead` bytes in this many ticks. */
INLINE fetcher fetcher_for(const pc_block *block, ptrdiff_t ticks)
{
    uintptr_t src = (uintptr_t)block->next_src;
    return (fetcher){src, (uintptr_t)block->next_dst - src, (block->ahead + ticks - 1) / ticks};
}

INLINE void fetch(fetcher *next, int ticks)
{
    UNROLL for (int i = 0; i < ticks; i++, next->src += next->step) {
        __builtin_prefetch((void *)next->src, 0, 2);
        __builtin_prefetch((void *)(next->src + next->apart), 0, 2);
    }
}

#endif
