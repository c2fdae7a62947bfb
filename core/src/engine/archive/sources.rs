//! Names the sources of an archive, and works out which source and which snapshot a person means.

use crate::base::error::{Code, Error, Result, if_sound};
use crate::base::names::{SnapshotId, SourceTag};
use crate::engine::archive::{Acknowledged, Archive, Source};
use crate::model::about::{answers_to, source_name};
use crate::model::layout::Layout;
use crate::model::mending::Trust;
use crate::model::provider::{Listed, Manifests};
use crate::model::status::Status;

/// The name of a source that has no tag, or none of whose manifests can be read.
const UNNAMED: &str = "unnamed";

impl Archive {
    /// The sources in `list`, beginning with the one that was backed up last. Those that have only
    /// partial snapshots come at the end. It reads one manifest for each.
    pub fn sources(&self, list: &[Listed]) -> Result<Vec<Source>> {
        let complete = with_status(list, Status::Complete);
        let partial = with_status(list, Status::Partial);
        let mut sources: Vec<Source> = Vec::new();
        for listed in complete.chain(partial) {
            if sources.iter().any(|source| source.tag == listed.source) {
                continue;
            }
            sources.push(Source {
                name: self.name_of_source(list, listed.source)?,
                tag: listed.source,
            });
        }
        make_names_unique(&mut sources);
        Ok(sources)
    }

    /// The name in the source's newest manifest that is not lost. Fails only where the caller must
    /// not wait for a manifest.
    fn name_of_source(&self, list: &[Listed], source: Option<SourceTag>) -> Result<String> {
        if source.is_none() {
            return Ok(UNNAMED.into());
        }
        let complete = with_status(list, Status::Complete);
        let partial = with_status(list, Status::Partial);
        let snapshots = complete.chain(partial);
        for listed in snapshots.filter(|listed| listed.source == source) {
            match self.open(listed) {
                Ok(snapshot) => {
                    let about = snapshot.about();
                    let folder = about.name.as_ref().unwrap_or(&about.folder);
                    return Ok(source_name(&about.device, folder));
                }
                Err(error) if error.code() == Code::WouldBlock => return Err(error),
                Err(error) if error.is_damage() => {}
                Err(_) => break,
            }
        }
        Ok(UNNAMED.into())
    }

    /// The newest complete snapshot of a source. The manifest, not the provider's list, has the
    /// last word on whether a snapshot is complete and on its source.
    ///
    /// If that manifest is lost it fails, and names the newest snapshot that opens: an older day
    /// must never pass for the latest.
    pub fn latest_of(&self, list: &[Listed], source: Option<SourceTag>) -> Result<Option<Listed>> {
        let mut lost: Option<Error> = None;
        for listed in with_status(list, Status::Complete) {
            match self.is_complete_snapshot_of(listed, source) {
                Ok(false) => {}
                Ok(true) => {
                    let Some(error) = lost else {
                        return Ok(Some(listed.clone()));
                    };
                    let id = listed.snapshot_id;
                    return Err(error.about(format_args!(
                        "the latest snapshot is damaged; ask for {id}, the newest that opens, \
                         by its id"
                    )));
                }
                Err(error) if error.is_damage() => lost = lost.or(Some(error)),
                Err(error) if error.code() == Code::WouldBlock => return Err(error),
                Err(error) => return Err(lost.unwrap_or(error)),
            }
        }
        match lost {
            Some(error) => Err(error.about("the latest snapshot is damaged, and no other opens")),
            None => Ok(None),
        }
    }

    fn is_complete_snapshot_of(&self, listed: &Listed, source: Option<SourceTag>) -> Result<bool> {
        if listed.source != source {
            return Ok(false);
        }
        if listed.layout() == Layout::Geogram && source.is_none() {
            return Ok(true);
        }
        let snapshot = self.open(listed)?;
        let about = snapshot.about();
        let same_source = source.is_none() || about.source == source;
        Ok(about.status == Status::Complete && same_source)
    }

    /// Warns of each snapshot that has lost both its status and its manifest, since nothing tells
    /// its source or its age.
    fn warn_of_unplaced(&self, list: &[Listed]) {
        for listed in list {
            if listed.trust == Some(Trust::Untrusted)
                && let Err(error) = self.open(listed)
            {
                tracing::warn!("a damaged snapshot may be later than `latest`: {error}");
            }
        }
    }

    /// Warns if a clone of this device has carried one of its sources on, and has made `latest`.
    fn warn_if_foreign(&self, latest: &Listed) {
        let mut receipts = self.record.acknowledged.iter();
        if let Some(receipt) = receipts.find(|it| Some(it.source) == latest.source)
            && receipt.snapshot_id != latest.snapshot_id
            && let Ok(snapshot) = self.open(latest)
            && snapshot.about().sequence > receipt.sequence
            && let Some(run) = snapshot.about().run_id
            && !self.record.own_runs.contains(&run)
        {
            tracing::warn!(
                "`latest` is {}, which another machine has made; this one's last snapshot was {}",
                latest.snapshot_id,
                receipt.snapshot_id
            );
        }
    }

    /// The source of this device that was backed up last. If `list` has none of this device's, it
    /// is whichever source was backed up last.
    pub fn main_source(&self, list: &[Listed]) -> Option<SourceTag> {
        let is_own = |tag: SourceTag| self.record.own_sources.contains(&tag);
        let newest_own =
            with_status(list, Status::Complete).find(|listed| listed.source.is_some_and(is_own));
        let newest_complete = with_status(list, Status::Complete).next();
        let chosen = newest_own.or(newest_complete).or(list.first())?;
        chosen.source
    }

    /// The source called `name`, in full or by its folder alone. With no name there must be just
    /// one source: it never guesses.
    pub fn choose_source(&self, list: &[Listed], name: Option<&str>) -> Result<Option<SourceTag>> {
        if name.is_none() && list.iter().all(|listed| listed.source == list[0].source) {
            return Ok(list.first().and_then(|listed| listed.source));
        }
        let sources = self.sources(list)?;
        if let Some(name) = name {
            let exact = only_match(&sources, |source| source.name == name);
            let by_folder = only_match(&sources, |source| answers_to(&source.name, name));
            let by_tag = only_match(&sources, |source| name_with_tag(source) == name);
            if let Some(source) = exact.or(by_folder).or(by_tag) {
                return Ok(source.tag);
            }
        }
        let names: Vec<&str> = sources.iter().map(|source| &*source.name).collect();
        Code::AmbiguousSource.fail(format!(
            "choose one of this key's folders with --source NAME: {}",
            names.join(", ")
        ))
    }

    /// The source of this device's only folder, if it has just one and `list` has snapshots of that.
    fn sole_own_source(&self, list: &[Listed]) -> Option<SourceTag> {
        let [own] = self.record.own_sources[..] else {
            return None;
        };
        let is_listed = list.iter().any(|listed| listed.source == Some(own));
        is_listed.then_some(own)
    }

    /// The snapshot that a person means by an id or by `latest`. Only `latest` looks at `source`. With
    /// none, it means this device's folder if there is just one.
    pub fn select(&self, id: &str, source: Option<&str>) -> Result<Listed> {
        let list = self.published(Manifests::Newest)?;
        if id == "latest" {
            let mut placed = list.clone();
            placed.retain(|it| it.trust != Some(Trust::Untrusted) || self.open(it).is_ok());
            let source = match self.sole_own_source(&placed) {
                Some(own) if source.is_none() => Some(own),
                _ => self.choose_source(&placed, source)?,
            };
            self.check_receipts(&list, |tag| Some(tag) == source)?;
            let latest = self.latest_of(&list, source)?;
            self.warn_of_unplaced(&list);
            if let Some(latest) = &latest {
                self.warn_if_foreign(latest);
            }
            return latest.ok_or_else(|| there_is_no("complete snapshot here yet"));
        }
        let wanted: SnapshotId = id
            .parse()
            .map_err(|error: Error| Error::new(Code::SnapshotNotFound, error.message()))?;
        list.into_iter()
            .find(|listed| listed.snapshot_id == wanted)
            .ok_or_else(|| there_is_no(&format!("snapshot {id}")))
    }

    /// Fails where a source's newest snapshot is older than one that the provider has signed for.
    /// It checks the sources that `of` accepts, and all of them if `list` is empty.
    pub fn check_receipts(&self, list: &[Listed], of: impl Fn(SourceTag) -> bool) -> Result<()> {
        // One source's lost manifest must not hide another's rollback.
        let mut outcome = Ok(());
        for receipt in &self.record.acknowledged {
            if !of(receipt.source) && !list.is_empty() {
                continue;
            }
            let is_rolled_back = match self.is_rolled_back(list, receipt) {
                Err(error) if error.is_damage() => {
                    outcome = Err(error);
                    continue;
                }
                answer => answer?,
            };
            if is_rolled_back {
                return Code::RolledBack.fail(format!(
                    "the provider signed for snapshot {} and no longer offers it as the newest; \
                     unless you deleted it from another device, it has lost data. \
                     Name a snapshot by its id, or make a new backup",
                    receipt.snapshot_id
                ));
            }
        }
        outcome
    }

    /// The snapshots that the provider has signed for, and no longer offers as the newest.
    pub(crate) fn rolled_back(&self, list: &[Listed]) -> Result<Vec<SnapshotId>> {
        let mut ids = Vec::new();
        for receipt in &self.record.acknowledged {
            let is_listed = list.iter().any(|it| it.snapshot_id == receipt.snapshot_id);
            // Where the newest that is left does not open, only the id can tell.
            if if_sound(self.is_rolled_back(list, receipt))?.unwrap_or(!is_listed) {
                ids.push(receipt.snapshot_id);
            }
        }
        Ok(ids)
    }

    fn is_rolled_back(&self, list: &[Listed], receipt: &Acknowledged) -> Result<bool> {
        let Some(newest) = self.latest_of(list, Some(receipt.source))? else {
            return Ok(true);
        };
        Ok(self.open(&newest)?.about().sequence < receipt.sequence)
    }
}

fn with_status(list: &[Listed], status: Status) -> impl Iterator<Item = &Listed> {
    list.iter().filter(move |listed| listed.status == status)
}

/// Adds the start of its tag to the name of each source that shares its name with another.
fn make_names_unique(sources: &mut [Source]) {
    let names: Vec<String> = sources.iter().map(|source| source.name.clone()).collect();
    for source in sources {
        let is_shared = names.iter().filter(|name| **name == source.name).count() > 1;
        if is_shared {
            source.name = name_with_tag(source);
        }
    }
}

fn name_with_tag(source: &Source) -> String {
    match source.tag {
        Some(tag) => format!("{}-{tag:.6}", source.name),
        None => source.name.clone(),
    }
}

/// The source that `matches`, if exactly one does.
fn only_match(sources: &[Source], matches: impl Fn(&Source) -> bool) -> Option<&Source> {
    let found: Vec<&Source> = sources.iter().filter(|source| matches(source)).collect();
    match found[..] {
        [source] => Some(source),
        _ => None,
    }
}

fn there_is_no(what: &str) -> Error {
    Error::new(
        Code::SnapshotNotFound,
        format!("there is no {what}; `lookback snapshots` lists them"),
    )
}
