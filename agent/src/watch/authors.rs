//! Tells the user's changes from those of the folder's own commands, which must not call for a backup.
//!
//! inotify does not say who has written. A change during `--after` may be the user's work, so it gets
//! another run. A name that changes during that run's `--after` as well is taken for the command's, and
//! one later run makes up for a mistake in that. A change during `--before` is in the backup that
//! follows, so it matters only to providers that are not in that run.

use std::collections::HashSet;
use std::ffi::OsString;
use std::hash::Hash;
use std::mem;

use lookback_core::Hook;
use nix::sys::inotify::WatchDescriptor;

/// A command that writes under a new name each time is never recognised, so its runs have a limit.
const MAX_FOLLOW_UPS: u32 = 2;
/// A command that changes more names than this cannot be recognised either.
const MAX_NAMES: usize = 10_000;

/// What has changed.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Name {
    /// A watched folder, or a name in it.
    In(WatchDescriptor, Option<OsString>),
    /// What the top folder's path leads to.
    Site,
}

/// What the changes during a command call for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Wish {
    Nothing,
    Backup,
    LaterBackup,
}

/// Whether a run goes to all the providers of its folder.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Coverage {
    All,
    Some,
}

/// What is known of who has changed what.
pub(super) struct Authors<N = Name> {
    hook: Option<Hook>,
    /// The names that have changed during the command that is running.
    during_hook: HashSet<N>,
    during_last_before: HashSet<N>,
    during_last_after: HashSet<N>,
    /// Those that are taken for the own of `--after`.
    commands_own: HashSet<N>,
    /// How many runs in a row were asked for only by changes during `--after`.
    follow_ups: u32,
    /// A later backup has been asked for since the user's last change. One must do, or there is no end.
    has_asked_for_later: bool,
}

impl<N> Default for Authors<N> {
    fn default() -> Self {
        Self {
            hook: None,
            during_hook: HashSet::new(),
            during_last_before: HashSet::new(),
            during_last_after: HashSet::new(),
            commands_own: HashSet::new(),
            follow_ups: 0,
            has_asked_for_later: false,
        }
    }
}

impl<N: Clone + Eq + Hash> Authors<N> {
    pub(super) fn is_in_hook(&self) -> bool {
        self.hook.is_some()
    }

    /// Notes a change, and says whether it calls for a backup.
    pub(super) fn note_change(&mut self, name: N) -> bool {
        if self.hook.is_none() {
            self.follow_ups = 0;
            self.has_asked_for_later = false;
            return true;
        }
        if self.during_hook.len() < MAX_NAMES {
            self.during_hook.insert(name);
        }
        false
    }

    /// Notes which command runs from now on, and says what the one that has ended calls for.
    pub(super) fn note_hook(&mut self, hook: Option<Hook>, coverage: Coverage) -> Wish {
        let changed = mem::take(&mut self.during_hook);
        let wish = match mem::replace(&mut self.hook, hook) {
            Some(Hook::Before) => self.end_before(changed, coverage),
            Some(_) => self.end_after(changed),
            None => Wish::Nothing,
        };
        if wish == Wish::LaterBackup && mem::replace(&mut self.has_asked_for_later, true) {
            return Wish::Nothing;
        }
        wish
    }

    fn end_before(&mut self, changed: HashSet<N>, coverage: Coverage) -> Wish {
        let is_as_usual = changed.is_subset(&self.during_last_before);
        self.during_last_before = changed;
        if is_as_usual || coverage == Coverage::All {
            return Wish::Nothing;
        }
        Wish::LaterBackup
    }

    fn end_after(&mut self, changed: HashSet<N>) -> Wish {
        let mut wish = Wish::Nothing;
        if self.follow_ups > 0 {
            for name in changed.intersection(&self.during_last_after) {
                if self.commands_own.insert(name.clone()) {
                    wish = Wish::LaterBackup;
                }
            }
        }
        self.commands_own.retain(|name| changed.contains(name));
        let may_be_the_users = !changed.is_subset(&self.commands_own);
        self.during_last_after = changed;
        if may_be_the_users && self.follow_ups < MAX_FOLLOW_UPS {
            self.follow_ups += 1;
            return Wish::Backup;
        }
        self.follow_ups = 0;
        wish
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a command calls for, during which `names` change, in a run that lacks a provider.
    fn run(authors: &mut Authors<&'static str>, hook: Hook, names: &[&'static str]) -> Wish {
        authors.note_hook(Some(hook), Coverage::Some);
        for name in names {
            assert!(!authors.note_change(name));
        }
        authors.note_hook(None, Coverage::Some)
    }

    #[test]
    fn a_commands_log_costs_two_more_runs_once_and_hides_no_change_of_the_users() {
        let mut authors = Authors::default();
        let mut after = |names| run(&mut authors, Hook::After, names);
        assert_eq!(after(&["log"]), Wish::Backup);
        assert_eq!(after(&["log"]), Wish::LaterBackup);
        assert_eq!(after(&["log"]), Wish::Nothing);
        assert_eq!(after(&["log", "letter"]), Wish::Backup);
        assert_eq!(after(&["log"]), Wish::Nothing);
    }

    #[test]
    fn a_command_that_writes_under_a_new_name_each_time_comes_to_rest() {
        let mut authors = Authors::default();
        let wishes = [["1"], ["2"], ["3"]].map(|names| run(&mut authors, Hook::After, &names));
        assert_eq!(wishes, [Wish::Backup, Wish::Backup, Wish::Nothing]);
    }

    #[test]
    fn a_command_that_replaces_its_last_file_with_a_new_one_comes_to_rest() {
        let mut authors = Authors::default();
        let names = ["0", "1", "2", "3", "4", "5", "6"];
        let wishes: Vec<Wish> = names
            .windows(2)
            .map(|pair| run(&mut authors, Hook::After, pair))
            .collect();
        assert_eq!(wishes[2], Wish::LaterBackup);
        assert_eq!(wishes[5], Wish::Nothing);
    }

    #[test]
    fn an_unusual_change_during_the_first_command_reaches_the_other_providers_once() {
        let mut authors = Authors::default();
        run(&mut authors, Hook::Before, &["dump"]);
        assert!(authors.note_change("letter"));
        let mut before = |names| run(&mut authors, Hook::Before, names);
        assert_eq!(before(&["dump"]), Wish::Nothing);
        assert_eq!(before(&["dump", "letter"]), Wish::LaterBackup);
        assert_eq!(before(&["dump of another day"]), Wish::Nothing);
    }
}
