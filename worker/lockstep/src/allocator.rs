//! The process's allocator, for librdkafka too.
//!
//! Records and batches are made on one thread and freed on another. glibc's allocator then doubles the CPU of a light
//! query, and any allocator that keeps memory for each thread holds several batches' worth of it.

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// One arena for blocks of all sizes, in which a large free block may be split for a small one. So what any thread frees
/// serves the next batch. What stays unused for a second goes back to the system.
// SAFETY: jemalloc declares this name as a weak pointer to a C string, and a reference to an array is such a pointer.
#[allow(unsafe_code)]
#[unsafe(export_name = "malloc_conf")]
static SETTINGS: &[u8; 79] = b"narenas:1,oversize_threshold:0,lg_extent_max_active_fit:20,dirty_decay_ms:1000\0";
