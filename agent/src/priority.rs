//! Keeps background work out of the user's way: three calls into libc that no crate here wraps.
#![allow(unsafe_code)]

use nix::libc;

/// Lowers this thread's processor and disk priority. The threads that it starts inherit both.
pub(crate) fn lower_for_this_thread() {
    const THIS_THREAD: libc::c_int = 1;
    /// The lowest level of the best-effort class. The idle class could starve a backup for ever.
    const LOWEST: libc::c_int = (2 << 13) | 7;
    // SAFETY: both calls take integers alone, and touch no memory of ours.
    unsafe {
        libc::setpriority(libc::PRIO_PROCESS, 0, 15);
        libc::syscall(libc::SYS_ioprio_set, THIS_THREAD, 0, LOWEST);
    }
}

/// Hands freed memory back to the system. glibc would keep a backup's buffers while the agent
/// idles.
pub(crate) fn release_memory() {
    // SAFETY: it takes an integer, and only gives up memory that is already free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
