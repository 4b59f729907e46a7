/* Dealing samples out to two vectors, zipping them up again, and sliding them along. A sample has
 * `n_parts` lanes.
 *
 * With AVX2, compilers deal and zip with permutations of all lanes, which AMD's processors are slow
 * at. One exchange of halves and one shuffle within the halves are quicker there, and no slower on
 * Intel's.
 */
#ifndef PACKCONV_SHUFFLES_H
#define PACKCONV_SHUFFLES_H

#include "vector.h"

typedef struct { vec first, second; } vec_pair;

#define EVEN_PAIR(i) ((i) / 2 * 4 + (i) % 2)
#define ODD_PAIR(i) (EVEN_PAIR(i) + 2)
#define ZIP_LOW_PAIR(i) ((i) / 4 * 2 + (i) % 2 + (i) / 2 % 2 * V)
#define ZIP_HIGH_PAIR(i) ZIP_LOW_PAIR((i) + V)
#define BOTH(v, f, g) \
    kept((vec_pair){SHUFFLE((v).first, (v).second, f), SHUFFLE((v).first, (v).second, g)})

/* Stops the compiler from merging two shuffles into one. */
INLINE vec_pair kept(vec_pair v)
{
    OPAQUE(v.first);
    OPAQUE(v.second);
    return v;
}

/* Returns the even samples of a followed by b, and the odd ones. */
INLINE vec_pair deal_samples(vec a, vec b, int n_parts)
{
    vec_pair v = {a, b};
    if (X86_BITS != 256)
        return n_parts == 2 ? BOTH(v, EVEN_PAIR, ODD_PAIR) : BOTH(v, EVEN, ODD);
    v = BOTH(v, LOWER_0, UPPER_0);
    return n_parts == E ? v : n_parts == 2 ? BOTH(v, LOWER_1, UPPER_1) : BOTH(v, EVEN_128, ODD_128);
}

/* Undoes deal_samples. */
INLINE vec_pair zip_samples(vec even, vec odd, int n_parts)
{
    vec_pair v = {even, odd};
    if (X86_BITS != 256)
        return n_parts == 2 ? BOTH(v, ZIP_LOW_PAIR, ZIP_HIGH_PAIR) : BOTH(v, ZIP_LOW, ZIP_HIGH);
    if (n_parts < E)
        v = n_parts == 2 ? BOTH(v, LOWER_1, UPPER_1) : BOTH(v, ZIP_LOW_128, ZIP_HIGH_128);
    return BOTH(v, LOWER_0, UPPER_0);
}

/* Whether loops should slide vectors that they have, to spare some unaligned loads. With 512 bits,
 * every such load reads two cache lines. */
#define SLIDES (VECTOR_BITS == 512)

/* Returns the vector that begins 0 to 3 lanes into a, and goes on in b. */
INLINE vec slide(vec a, vec b, int lanes)
{
#define ON_1(i) ((i) + 1)
#define ON_2(i) ((i) + 2)
#define ON_3(i) ((i) + MIN(3, V))
    return lanes == 0 ? a : lanes == 1 ? SHUFFLE(a, b, ON_1)
         : lanes == 2 ? SHUFFLE(a, b, ON_2) : SHUFFLE(a, b, ON_3);
}

/* Lane i of the result is the sum of the lanes of v[i], for V vectors. It overwrites them. */
INLINE vec sum_each(vec *v)
{
    UNROLL for (int count = V / 2; count; count /= 2)
        UNROLL for (int i = 0; i < count; i++) {
            vec_pair pair = {v[2 * i], v[2 * i + 1]};
            pair = X86_BITS != 256 ? BOTH(pair, EVEN, ODD)
                   : count > 1     ? BOTH(pair, EVEN_128, ODD_128)
                                   : BOTH(pair, LOWER_0, UPPER_0);
            v[i] = pair.first + pair.second;
        }
    return v[0];
}

#endif
