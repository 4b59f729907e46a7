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
        return -(strstr(name, "packconv") && strstr(name, "/_loop."));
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

    #if defined(_OPENMP) && !defined(_WIN32)
    #include <pthread.h>
    static void *pc_wait_for(void *lock)
    {
        pthread_mutex_lock(lock);
        pthread_mutex_unlock(lock);
        return NULL;
    }
    static int pc_threads_that_start(int wanted, size_t stack_bytes)
    {
        pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
        pthread_t threads[wanted];
        pthread_attr_t settings;
        int count = 0;
        if (pthread_attr_init(&settings))
            return 0;
    #ifdef __clang__
        /* LLVM pads each stack, so could not reuse smaller ones, which the C library keeps. */
        stack_bytes = kmp_get_stacksize_s() + (1 << 18);
    #endif
        pthread_attr_setstacksize(&settings, stack_bytes); /* too few leave the default */
        pthread_mutex_lock(&lock);
        while (count < wanted && !pthread_create(&threads[count], &settings, pc_wait_for, &lock))
            count++;
        pthread_mutex_unlock(&lock);
        for (int i = 0; i < count; i++)
            pthread_join(threads[i], NULL);
        pthread_attr_destroy(&settings);
        return count;
    }
    #else
    #define pc_threads_that_start(wanted, stack_bytes) (wanted)
    #endif
    """
    bint PC_OPENMP
    int omp_get_max_threads()
    bint pc_runtime_was_loaded()  # whether another library loaded it, and so may have used it
    int pc_release_pool()  # ends the calling thread's idle threads
    # Starts up to `wanted` threads at once, ends them, and returns how many there were.
    int pc_threads_that_start(int wanted, size_t stack_bytes)
