//! Repeats purge, survey and rewrite until nothing is left of the paths.

use crate::base::error::{Code, Error, Result};
use crate::engine::archive::Archive;
use crate::engine::forget::survey::Survey;
use crate::engine::forget::{Forgetting, Forgotten, rewrite};

/// How many rounds may pass without the dirty packs getting fewer. Such a round is one that a
/// concurrent backup has undone.
const MAX_IDLE_ROUNDS: usize = 4;

impl Forgetting<'_> {
    /// Finds what [`run`](Self::run) would erase, and changes nothing.
    pub(crate) fn preview(&self) -> Result<Forgotten> {
        let documents = self.provider.documents()?;
        let survey = Survey::take(self, &self.archive()).map_err(advise_on_damage)?;
        Ok(Forgotten {
            documents,
            ..survey.found
        })
    }

    /// Erases the paths, and returns what the first survey found of them.
    pub(crate) fn run(&self) -> Result<Forgotten> {
        let mut first_found = None;
        let mut fewest_dirty = usize::MAX;
        let mut idle_rounds = 0;
        loop {
            // This deletes what the last round, or a run that was killed, has left unused. It is
            // also the first thing that an append-only provider refuses.
            self.provider.purge()?;
            let archive = self.archive();
            let survey = Survey::take(self, &archive).map_err(advise_on_damage)?;
            let found = first_found.get_or_insert_with(|| survey.found.clone());
            if survey.is_clean() {
                return Ok(Forgotten {
                    documents: self.provider.documents()?,
                    ..found.clone()
                });
            }
            if survey.dirty.len() < fewest_dirty {
                fewest_dirty = survey.dirty.len();
            } else {
                idle_rounds += 1;
            }
            if idle_rounds > MAX_IDLE_ROUNDS {
                return Code::Conflict.fail(
                    "new backups keep bringing it back; \
                     exclude the path on every device, and run this again",
                );
            }
            rewrite::round(self, &archive, &survey).map_err(advise_on_damage)?;
        }
    }

    /// A fresh view of the provider, which has nothing cached from before a rewrite.
    fn archive(&self) -> Archive {
        Archive::over(
            self.provider.clone(),
            self.identity.clone(),
            self.monitor.clone(),
        )
    }
}

fn advise_on_damage(error: Error) -> Error {
    if !error.is_damage() {
        return error;
    }
    let advice = "`lookback repair` heals it, or says what is lost";
    Error::new(error.code(), format!("{}; {advice}", error.message()))
}
