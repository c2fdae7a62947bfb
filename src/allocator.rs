//! Tunes glibc's allocator for buffers of about a megabyte that one thread fills and another frees.

/// Limits the number of arenas, and keeps large buffers for reuse. Call it before any thread
/// starts.
///
/// By default each of our many threads gets an arena and hoards what is freed in it, which doubles
/// a mount's memory. Large buffers also go back to the kernel, which then faults each page in
/// again.
pub(crate) fn tune() {
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code)]
    // SAFETY: it takes integers alone, and is called before any other thread has started.
    unsafe {
        use nix::libc::{M_ARENA_MAX, M_MMAP_THRESHOLD, M_TRIM_THRESHOLD, mallopt};
        mallopt(M_ARENA_MAX, 2);
        mallopt(M_MMAP_THRESHOLD, 4 << 20);
        mallopt(M_TRIM_THRESHOLD, 8 << 20);
    }
}
