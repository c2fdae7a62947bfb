//! Starts a restore on a thread of its own, after checking that it can be done.

use std::path::PathBuf;
use std::sync::{Arc, mpsc};

use lookback_core::{
    About, Callsign, Code, Monitor, Overwrite, Reading, Restore, Result, Target, text,
};

use crate::agent::Agent;
use crate::state::runs::{Run, Work};
use crate::threads;

/// What to restore, and where to.
pub(crate) struct RestoreOrder {
    pub provider: Callsign,
    /// The snapshot, named as on the command line.
    pub snapshot: String,
    pub source: Option<String>,
    /// With none, the folder that was backed up is replaced.
    pub into: Option<PathBuf>,
    /// With none, the whole snapshot is restored.
    pub paths: Vec<Vec<u8>>,
    pub overwrite: Overwrite,
    /// Whether changes newer than the snapshot may be moved aside.
    pub confirmed: bool,
}

impl Agent {
    /// Starts a restore, and returns once it is known to be possible.
    pub(crate) fn start_restore(&self, order: RestoreOrder) -> Result<About> {
        let client = &self.client;
        let monitor = Monitor::default();
        let target = Target::from(order.provider.clone());
        let archive = client.archive(Some(&target), Reading::Bulk, &monitor)?;
        let listed = archive.select(&order.snapshot, order.source.as_deref())?;
        let snapshot = archive.open(&listed)?;
        for path in &order.paths {
            snapshot.find(path)?;
        }
        let about = snapshot.about().clone();
        let settings = client.settings()?;
        let into = match &order.into {
            Some(into) => into.clone(),
            None => settings.folder_of(&about)?.path.clone(),
        };
        let own_folders = client.own_folders(None)?;
        let excludes = settings.excludes_for(&into);
        let run = Arc::new(Run {
            monitor,
            falls_short: (!snapshot.shortfall(&order.paths).is_harmless()).into(),
            ..Run::new(
                Work::Restore,
                into,
                order.provider.clone(),
                client.clock().now(),
            )
        });
        self.runs.add_restore(run.clone())?;

        // Only the first verdict is read: that the restore has begun, or why it could not.
        let (send_verdict, verdicts) = mpsc::channel();
        let listed_run = run.clone();
        let started = threads::spawn(move || {
            let restore = Restore::new(&snapshot, &run.folder, own_folders, &run.monitor);
            let on_begin = || {
                let _ = send_verdict.send(Ok(()));
            };
            let outcome = threads::guarded(|| carry_out(&restore, &order, &excludes, on_begin));
            let _ = run.outcome.set(outcome.clone());
            let _ = send_verdict.send(outcome);
        });
        if let Err(error) = started {
            let _ = listed_run.outcome.set(Err(error.clone()));
            return Err(error);
        }
        let Ok(verdict) = verdicts.recv() else {
            return Code::Io.fail("the restore's thread died");
        };
        verdict?;
        Ok(about)
    }
}

/// Restores what `order` asks for. `on_begin` is called once nothing stands in the way.
fn carry_out(
    restore: &Restore,
    order: &RestoreOrder,
    excludes: &[String],
    on_begin: impl FnOnce(),
) -> Result<()> {
    let restored = if order.into.is_some() {
        on_begin();
        restore.run(&order.paths, order.overwrite, None)?
    } else {
        let plan = restore.plan_replacement(excludes)?;
        if !plan.newer().is_empty() && !order.confirmed {
            let files = text::count(plan.newer().len() as u64, "file");
            return Code::Conflict.fail(format!(
                "{files} changed after that snapshot; send `confirm` to have them moved aside"
            ));
        }
        on_begin();
        plan.carry_out()?
    };
    if let Some(path) = &restored.displaced_to {
        tracing::info!("what was displaced is in {}", text::escape_path(path));
    }
    Ok(())
}
