/* The cores are compiled together, since reading the intrinsics' header takes as long as compiling
 * a small one. */
#include "direct.c"
#include "image.c"
#include "fft.c"
#include "polyphase.c"
#include "summing.c"
