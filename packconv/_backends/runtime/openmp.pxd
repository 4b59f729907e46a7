"""What the OpenMP runtime offers."""

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define PC_OPENMP 1
    #else
    #define PC_OPENMP 0
    #define omp_get_max_threads() 1
    #endif

    /* GNU's runtime keeps a pool of threads, which a forked child inherits dead. */
    #if defined(_OPENMP) && !defined(__clang__) && defined(__ELF__)
    #include <link.h>
    static int pc_first_loaded(struct dl_phdr_info *info, size_t size, void *unused)
    {
        const char *name = info->dlpi_name;
        if (strstr(name, "libgomp"))
            return 1;
        return -(strstr(name, "packconv") && strstr(name, "/_engine."));
    }
    #define pc_runtime_was_loaded() (dl_iterate_phdr(pc_first_loaded, NULL) > 0)
    #else
    #define pc_runtime_was_loaded() 0
    #endif
    #if defined(_OPENMP) && !defined(__clang__) && __GNUC__ >= 9
    #define pc_release_pool() omp_pause_resource_all(omp_pause_soft)
    #else
    #define pc_release_pool() 0
    #endif
    """
    bint PC_OPENMP
    int omp_get_max_threads()
    bint pc_runtime_was_loaded()  # whether another library loaded it, and so may have used it
    int pc_release_pool()  # ends the calling thread's idle threads
