//! Kills a process at an exact step: just before its so-manyth system call that changes or syncs a file's name.

use std::{fs, process::Stdio};

use nix::{
    libc,
    sys::{
        ptrace::{self, Options},
        signal::{Signal, kill},
        wait::{WaitPidFlag, WaitStatus, waitpid},
    },
    unistd::Pid,
};

use super::world::Device;

fn is_step(thread: Pid) -> bool {
    let mut steps = vec![
        libc::SYS_fsync,
        libc::SYS_syncfs,
        libc::SYS_renameat,
        libc::SYS_renameat2,
    ];
    steps.extend([libc::SYS_unlinkat, libc::SYS_mkdirat, libc::SYS_linkat]);
    #[cfg(target_arch = "x86_64")]
    steps.extend([
        libc::SYS_rename,
        libc::SYS_unlink,
        libc::SYS_mkdir,
        libc::SYS_rmdir,
    ]);
    let number = || {
        fs::read_to_string(format!("/proc/{thread}/syscall"))
            .ok()?
            .split(' ')
            .next()?
            .parse()
            .ok()
    };
    ptrace::syscall_info(thread).is_ok_and(|info| info.op == libc::PTRACE_SYSCALL_INFO_ENTRY)
        && number().is_some_and(|number| steps.contains(&number))
}

/// Runs a command with its output in `traced.out`. Gives its exit code, or `None` if it got as far as `step`.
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
    ptrace::seize(process, options)
        .and_then(|()| ptrace::interrupt(process))
        .expect("tests may trace their own children");
    let mut steps = 0;
    started(process);
    loop {
        // Other tests' children belong to other threads.
        let (thread, signal) =
            match waitpid(None, Some(WaitPidFlag::__WALL | WaitPidFlag::__WNOTHREAD)).unwrap() {
                WaitStatus::Exited(pid, code) if pid == process => return Some(code),
                WaitStatus::Signaled(pid, ..) if pid == process => return None,
                WaitStatus::PtraceSyscall(thread) => {
                    steps += u32::from(is_step(thread));
                    if steps > step {
                        kill(process, Signal::SIGKILL).unwrap();
                    }
                    (thread, None)
                }
                WaitStatus::Stopped(thread, signal) => (thread, Some(signal)),
                WaitStatus::PtraceEvent(thread, ..) => (thread, None),
                _ => continue,
            };
        let _ = ptrace::syscall(thread, signal);
        drop(child.stdin.take());
    }
}
