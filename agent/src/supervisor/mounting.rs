//! Keeps the snapshots mounted for as long as the agent runs.

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use lookback_core::{Manifests, Monitor, Reading, Result, Target, text};
use lookback_fs::{Mount, MountOptions};

use crate::agent::Agent;

/// The pause before mounting again. It doubles each time that the same failure repeats.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(60);

/// What to mount, and where.
struct MountOrder {
    path: PathBuf,
    target: Option<Target>,
    options: MountOptions,
}

impl Agent {
    /// Mounts, and mounts again whenever that ends.
    ///
    /// A provider that is away is waited for. So is FUSE, since backups must go on without it. With
    /// no `target`, the mount shows the provider that was backed up to last.
    pub fn keep_mounted(self: &Arc<Self>, path: PathBuf, target: Option<Target>) -> Result<()> {
        let mut options = MountOptions::default();
        options.own_folders = self.client.own_folders(target.as_ref())?;
        Mount::prepare(&path, &options)?;
        let order = MountOrder {
            path,
            target,
            options,
        };
        let agent = self.clone();
        thread::spawn(move || mount_until_stopped(&agent, &order));
        Ok(())
    }
}

fn mount_until_stopped(agent: &Agent, order: &MountOrder) {
    let mut pause = FIRST_PAUSE;
    let mut last_failure = None;
    loop {
        // Nothing is sent on this channel. The mount drops the sender when it ends.
        let (while_mounted, mount_ended) = mpsc::channel::<()>();
        match mount(agent, order, move || drop(while_mounted)) {
            Ok(()) => {
                // This blocks for as long as the mount lasts.
                let _ = mount_ended.recv();
                pause = FIRST_PAUSE;
                last_failure = None;
            }
            Err(error) if last_failure == Some(error.code()) => pause = (2 * pause).min(MAX_PAUSE),
            Err(error) => {
                last_failure = Some(error.code());
                tracing::warn!("not mounted yet: {error}");
            }
        }
        thread::sleep(pause);
        if agent.supervision.is_stopping() {
            return;
        }
    }
}

/// Mounts once. If the agent is stopping, nothing is mounted and `on_end` is dropped.
fn mount(agent: &Agent, order: &MountOrder, on_end: impl FnOnce() + Send + 'static) -> Result<()> {
    let target = order.target.as_ref();
    let monitor = Monitor::default();
    let archive = agent.client.archive(target, Reading::Browse, &monitor)?;
    // The list is fetched first, so that the lock below is not held across a request.
    archive.list(Manifests::None)?;
    let mut current = agent.supervision.mount.lock();
    if !agent.supervision.is_stopping() {
        *current = Some(Mount::start(archive, &order.path, &order.options, on_end)?);
        tracing::info!("your snapshots are in {}", text::escape_path(&order.path));
    }
    Ok(())
}

/// Ends the mount, if there is one.
pub(super) fn unmount(agent: &Agent) {
    *agent.supervision.mount.lock() = None;
}

/// Lets a mount that nobody uses give up its caches. This never waits for one that is being set up.
pub(super) fn rest_if_unused(agent: &Agent) {
    if let Some(current) = agent.supervision.mount.try_lock()
        && let Some(mount) = &*current
    {
        mount.rest_if_unused();
    }
}
