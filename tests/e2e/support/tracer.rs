//! Kills a process at an exact step: just before its so-manyth system call that changes or syncs a
//! file's name.

use std::fs;
use std::process::Stdio;

use nix::libc;
use nix::sys::ptrace::{self, Options};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use crate::support::device::Device;

/// The system calls that count as steps.
const STEPS: &[libc::c_long] = &[
    libc::SYS_fsync,
    libc::SYS_syncfs,
    libc::SYS_renameat,
    libc::SYS_renameat2,
    libc::SYS_unlinkat,
    libc::SYS_mkdirat,
    libc::SYS_linkat,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_rename,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_unlink,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_mkdir,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_rmdir,
];

/// The number of the system call at which a thread has stopped.
fn system_call(thread: Pid) -> Option<libc::c_long> {
    let state = fs::read_to_string(format!("/proc/{thread}/syscall")).ok()?;
    state.split(' ').next()?.parse().ok()
}

fn is_step(thread: Pid) -> bool {
    ptrace::syscall_info(thread).is_ok_and(|info| info.op == libc::PTRACE_SYSCALL_INFO_ENTRY)
        && system_call(thread).is_some_and(|number| STEPS.contains(&number))
}

/// Runs a command with its output in `traced.out`. Gives its exit code, or `None` if it got as far
/// as `step`.
pub(crate) fn run_until(
    device: &Device,
    line: &str,
    step: u32,
    started: impl FnOnce(Pid),
) -> Option<i32> {
    let mut command = device
        .under(r#"sh -c 'read go; exec "$0" "$@"'"#)
        .command(line);
    command
        .stdin(Stdio::piped())
        .stdout(fs::File::create(device.world.at("traced.out")).unwrap())
        .stderr(Stdio::null());
    #[expect(clippy::zombie_processes, reason = "the loop below waits for it")]
    let mut child = command.spawn().unwrap();
    let process = Pid::from_raw(child.id() as i32);
    let options =
        Options::PTRACE_O_TRACESYSGOOD | Options::PTRACE_O_TRACECLONE | Options::PTRACE_O_EXITKILL;
    ptrace::seize(process, options).expect("tests may trace their own children");
    ptrace::interrupt(process).unwrap();
    let mut steps = 0;
    started(process);
    loop {
        // Other tests' children belong to other threads.
        let flags = WaitPidFlag::__WALL | WaitPidFlag::__WNOTHREAD;
        // A thread that has just been killed cannot be resumed, which is no error.
        let _ = match waitpid(None, Some(flags)).unwrap() {
            WaitStatus::Exited(pid, code) if pid == process => return Some(code),
            WaitStatus::Signaled(pid, ..) if pid == process => return None,
            WaitStatus::PtraceSyscall(thread) => {
                steps += u32::from(is_step(thread));
                if steps > step {
                    kill(process, Signal::SIGKILL).unwrap();
                }
                ptrace::syscall(thread, None)
            }
            WaitStatus::Stopped(thread, signal) => ptrace::syscall(thread, signal),
            WaitStatus::PtraceEvent(thread, ..) => ptrace::syscall(thread, None),
            _ => continue,
        };
        // The shell waits for its input to end, so that the command is traced from its start.
        drop(child.stdin.take());
    }
}
