//! Keeps the snapshots mounted for as long as the agent runs.

use std::path::PathBuf;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use lookback_core::{Code, Error, Manifests, Monitor, Reading, Result, Target, text};
use lookback_fs::{Mount, MountOptions};

use crate::agent::Agent;
use crate::parts::Part;
use crate::trouble::Cause;

/// The pause before mounting again. It doubles each time that the same failure repeats.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(60);
/// For so long the start of the agent waits to hear whether the mount point is a mistake.
const FIRST_LOOK_TIMEOUT: Duration = Duration::from_secs(10);

/// These mean only that there is nothing to show yet. The jobs tell of them, if they last.
const NOTHING_TO_SHOW: [Code; 3] = [
    Code::TargetMissing,
    Code::ProviderOffline,
    Code::RelationshipNotActive,
];

/// What to mount, and where.
struct MountOrder {
    path: PathBuf,
    target: Option<Target>,
}

impl MountOrder {
    /// Fails only for a path that can never work. It makes the folder, if that can be done.
    fn look(&self, agent: &Agent) -> Result<()> {
        if let Ok(options) = self.options(agent) {
            Mount::refuse_overlap(&self.path, &options)?;
            let _ = Mount::prepare(&self.path, &options);
        }
        Ok(())
    }

    fn options(&self, agent: &Agent) -> Result<MountOptions> {
        let mut options = MountOptions::default();
        options.own_folders = agent.client.own_folders(self.target.as_ref())?;
        Ok(options)
    }
}

impl Agent {
    /// Mounts, and mounts again whenever that ends. It fails only for a path that can never work.
    ///
    /// A provider that is away is waited for. Whatever else stands in the way raises an alert, and is
    /// waited for too. With no `target`, the mount shows the provider that was backed up to last.
    pub fn keep_mounted(self: &Arc<Self>, path: PathBuf, target: Option<Target>) -> Result<()> {
        let order = MountOrder { path, target };
        let name = format!("The mount at {}", text::escape_path(&order.path));
        // Even a look at the path can hang, so that is left to the part too. Only its first is heard.
        let (send_verdict, verdict) = mpsc::channel();
        let agent = self.clone();
        let part = self.parts.add(Cause::Agent, name, move |part| {
            let looked = order.look(&agent);
            if send_verdict.send(looked.clone()).is_ok() && looked.is_err() {
                return Ok(());
            }
            mount_until_stopped(&agent, &order, part)
        });
        verdict
            .recv_timeout(FIRST_LOOK_TIMEOUT)
            .unwrap_or_else(|_| {
                part.note_failure(Error::new(
                    Code::Io,
                    "its folder or a backup disk does not answer",
                ));
                Ok(())
            })
    }
}

fn mount_until_stopped(agent: &Agent, order: &MountOrder, part: &Part) -> Result<()> {
    let mut pause = FIRST_PAUSE;
    let mut last_failure = None;
    while !agent.supervision.is_stopping() {
        // Nothing is sent on this channel. The mount drops the sender when it ends.
        let (while_mounted, mount_ended) = mpsc::channel::<()>();
        match mount(agent, order, move || drop(while_mounted)) {
            Ok(()) => {
                part.note_working();
                // This blocks for as long as the mount lasts.
                let _ = mount_ended.recv();
                pause = FIRST_PAUSE;
                last_failure = None;
            }
            Err(error) if !NOTHING_TO_SHOW.contains(&error.code()) => return Err(error),
            Err(error) if last_failure == Some(error.code()) => pause = (2 * pause).min(MAX_PAUSE),
            Err(error) => {
                part.note_working();
                last_failure = Some(error.code());
                tracing::warn!("not mounted yet: {error}");
            }
        }
        thread::sleep(pause);
    }
    Ok(())
}

/// Mounts once. If the agent is stopping, nothing is mounted and `on_end` is dropped.
fn mount(agent: &Agent, order: &MountOrder, on_end: impl FnOnce() + Send + 'static) -> Result<()> {
    let options = order.options(agent)?;
    Mount::prepare(&order.path, &options)?;
    let target = order.target.as_ref();
    let monitor = Monitor::default();
    let archive = agent.client.archive(target, Reading::Browse, &monitor)?;
    // The list is fetched first, so that the lock below is not held across a request.
    archive.list(Manifests::None)?;
    let mut current = agent.supervision.mount.lock();
    if !agent.supervision.is_stopping() {
        *current = Some(Mount::start(archive, &order.path, &options, on_end)?);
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
