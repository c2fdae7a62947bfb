//! What the backups of one run share. A *run* is one folder at one moment, to one or more providers.
//!
//! The folder's first command runs when the first provider has answered, so that no database is dumped
//! for a disk that is away. The second runs at the end, whatever has happened.

use std::fs::File;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::time::SystemTime;

use jiff::Timestamp;
use parking_lot::Mutex;

use crate::base::error::{Code, Result};
use crate::base::monitor::Monitor;
use crate::base::names::{Callsign, RunId};
use crate::base::shell::Terminal;
use crate::client::data_dir::DataDir;
use crate::client::hooks::{Hook, HookObserver, Hooks};
use crate::client::overlap::{self, OpenRun};
use crate::client::provider_list::ProviderList;
use crate::client::settings::{FolderConfig, SettingsFile};
use crate::client::sources::SourceRecords;
use crate::client::target::Target;
use crate::client::{assignments, presence};
use crate::engine::backup::Summary;
use crate::keys::crypto;
use crate::model::local::Selection;
use crate::model::status::Status;
use crate::net::heartbeat;

/// Who has started a run.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Starter {
    /// A command or a program. The folder's commands may use its terminal.
    User,
    /// The agent. A disk that is away while another takes its turn does not count as a failure.
    Agent,
}

/// How the backup to one provider has ended. The variants go from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Ending {
    Complete,
    Partial,
    Failed,
}

impl Ending {
    fn word(self) -> &'static str {
        match self {
            Self::Complete => "complete",
            Self::Partial => "partial",
            Self::Failed => "failed",
        }
    }
}

/// One target of a run.
struct Member {
    target: Target,
    /// Its callsign, or else the target as it is shown.
    name: String,
    /// It counts as failed until it has ended, so that a crash is heard of too.
    ending: Ending,
    /// It is a disk that nobody expects to be there.
    is_excused: bool,
}

/// One folder at one moment, on its way to one or more providers.
///
/// [`Client::begin_run`](crate::Client::begin_run) makes one, and tells how it is used.
pub struct FolderRun {
    pub(super) path: PathBuf,
    pub(super) id: RunId,
    pub(super) started_at: Timestamp,
    starter: Starter,
    observer: Option<HookObserver>,
    members: Mutex<Vec<Member>>,
    folder: OnceLock<FolderConfig>,
    /// The mount that the folder lay on before its first command.
    mount: OnceLock<Result<Option<String>>>,
    /// It is set just before the folder's first command, if it has one.
    open: OnceLock<OpenRun>,
    /// When that command ended.
    before: OnceLock<Result<SystemTime>>,
}

impl FolderRun {
    pub(super) fn new(dir: &DataDir, path: PathBuf, targets: &[Target], starter: Starter) -> Self {
        let member = |target: &Target| Member {
            target: target.clone(),
            name: target.to_string(),
            ending: Ending::Failed,
            is_excused: false,
        };
        Self {
            path,
            id: RunId(crypto::random()),
            started_at: dir.clock.now(),
            starter,
            observer: None,
            members: Mutex::new(targets.iter().map(member).collect()),
            folder: OnceLock::new(),
            mount: OnceLock::new(),
            open: OnceLock::new(),
            before: OnceLock::new(),
        }
    }

    /// Has `observer` told whenever one of the folder's commands begins or ends.
    #[doc(hidden)]
    pub fn observe_hooks(&mut self, observer: HookObserver) {
        self.observer = Some(observer);
    }

    fn update_member(&self, target: &Target, change: impl FnOnce(&mut Member)) {
        let mut members = self.members.lock();
        if let Some(member) = members.iter_mut().find(|it| it.target == *target) {
            change(member);
        }
    }

    /// Notes the job that `target` has turned out to mean.
    pub(super) fn note_job(&self, target: &Target, folder: &FolderConfig, callsign: &Callsign) {
        self.folder.get_or_init(|| folder.clone());
        self.update_member(target, |member| member.name = callsign.to_string());
    }

    pub(super) fn note_outcome(&self, dir: &DataDir, target: &Target, outcome: &Result<Summary>) {
        let ending = match outcome {
            Ok(summary) if summary.status == Status::Complete => Ending::Complete,
            Ok(_) => Ending::Partial,
            Err(_) => Ending::Failed,
        };
        let is_missing = matches!(outcome, Err(error) if error.code() == Code::TargetMissing);
        let is_excused =
            is_missing && self.starter == Starter::Agent && self.has_stand_in(dir, target);
        self.update_member(target, |member| {
            member.ending = ending;
            member.is_excused = is_excused;
        });
    }

    fn has_stand_in(&self, dir: &DataDir, disk: &Target) -> bool {
        let Ok(config) = ProviderList::new(dir).require(disk) else {
            return false;
        };
        let at_hand = assignments::default_targets(dir, &self.path);
        at_hand.is_ok_and(|targets| !targets.contains(&Target::from(config.provider_callsign)))
    }

    /// Fails if the folder's disk is not mounted, and else gives the mount that it lies on. It is
    /// looked at once, before the folder's first command, since that may mount it.
    pub(super) fn check_presence(
        &self,
        dir: &DataDir,
        folder: &FolderConfig,
    ) -> Result<Option<String>> {
        let look = || {
            let record = SourceRecords::new(dir).read(folder.source);
            if folder.before_command.is_none() {
                return presence::check(&folder.path, record.mount.as_deref());
            }
            let found = presence::check(&folder.path, record.mount_before_command.as_deref())?;
            // What the command mounts may have been left there, as by a run that is still going on.
            if found.is_some() && found == record.mount {
                return Ok(record.mount_before_command);
            }
            Ok(found)
        };
        self.mount.get_or_init(look).clone()
    }

    /// Runs the folder's first command, or waits for the backup that does.
    pub(super) fn prepare(
        &self,
        dir: &DataDir,
        folder: &FolderConfig,
        monitor: &Monitor,
    ) -> Result<()> {
        let run = || {
            if folder.before_command.is_some() {
                self.open.get_or_init(|| OpenRun::begin(dir, folder.source));
            }
            let names = self.names();
            let variables = [("LOOKBACK_PROVIDER", &names[..]), ("LOOKBACK_RESULT", "")];
            self.hooks(dir, folder)
                .run(Hook::Before, &variables, monitor)
        };
        let outcome = self.before.get_or_init(run).clone();
        outcome.map_err(|error| error.about("no backup was made"))?;
        Ok(())
    }

    /// Whether the commands of another run may have changed what this one's first has prepared.
    pub(super) fn is_disturbed(&self, selection: &Selection) -> bool {
        match (self.open.get(), self.before.get()) {
            (Some(open), Some(Ok(prepared_at))) => open.is_disturbed(*prepared_at, selection),
            _ => false,
        }
    }

    /// Runs the folder's second command, and then calls its heartbeat if a provider has a complete
    /// snapshot. A failure of either is only logged.
    pub(super) fn finish(self, dir: &DataDir) {
        let mut members = self.members.lock();
        // What the first command has done must be undone, whatever has become of the disks since.
        if self.before.get().is_none() || members.iter().any(|member| !member.is_excused) {
            members.retain(|member| !member.is_excused);
        }
        drop(members);
        let Some(folder) = self.folder_config(dir) else {
            return;
        };
        let endings: Vec<Ending> = self.members.lock().iter().map(|it| it.ending).collect();
        let Some(worst) = endings.iter().max() else {
            return;
        };
        // A run that has prepared nothing must not take down what another is using.
        if self.open.get().is_none() && overlap::is_any_run_open(dir, folder.source) {
            return;
        }
        let names = self.names();
        let results = self.results();
        let variables = [
            ("LOOKBACK_PROVIDER", &names[..]),
            ("LOOKBACK_RESULT", worst.word()),
            ("LOOKBACK_RESULTS", &results[..]),
        ];
        let never_cancelled = Monitor::default();
        let hooks = self.hooks(dir, &folder);
        if let Err(error) = hooks.run(Hook::After, &variables, &never_cancelled) {
            tracing::warn!("{error}");
        }
        if let Some(url) = &folder.heartbeat_url
            && endings.contains(&Ending::Complete)
            && let Err(error) = heartbeat::send(url)
        {
            tracing::warn!("{error}");
        }
    }

    /// The settings that the backups have used. They are read only if none has got that far.
    fn folder_config(&self, dir: &DataDir) -> Option<FolderConfig> {
        if let Some(folder) = self.folder.get() {
            return Some(folder.clone());
        }
        let settings = SettingsFile::new(dir).read().ok()?;
        settings.folder(&self.path).cloned()
    }

    fn hooks<'a>(&'a self, dir: &'a DataDir, folder: &'a FolderConfig) -> Hooks<'a> {
        let terminal = if self.starter == Starter::User && File::open("/dev/tty").is_ok() {
            Terminal::Shared
        } else {
            Terminal::Withheld
        };
        Hooks {
            dir,
            folder,
            terminal,
            observer: self.observer.as_ref(),
        }
    }

    fn names(&self) -> String {
        let members = self.members.lock();
        let names: Vec<&str> = members.iter().map(|it| &it.name[..]).collect();
        names.join(" ")
    }

    fn results(&self) -> String {
        let result = |it: &Member| format!("{}={}", it.name, it.ending.word());
        let results: Vec<String> = self.members.lock().iter().map(result).collect();
        results.join(" ")
    }
}
