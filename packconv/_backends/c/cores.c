/* The cores are compiled together, and with the rest of the vector code, since reading the
 * intrinsics' header takes as long as compiling a small one. */
#include "direct.c"
#include "image.c"
#include "fft.c"
#include "polyphase.c"

/* The packing loops have their own. */
#undef CHUNK
#undef CLOSE
