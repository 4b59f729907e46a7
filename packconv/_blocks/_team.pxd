from packconv._blocks._tasks cimport TaskQueue
from packconv._blocks.worker cimport Worker


cdef int run_team(Worker *first, int threads, TaskQueue *tasks) except -1
