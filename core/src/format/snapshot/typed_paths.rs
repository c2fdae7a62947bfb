//! Finds entries by paths as a person types them: absolute or relative, with stray slashes and
//! dots, or escaped as a listing shows them.

use crate::base::error::{Code, Result};
use crate::base::monitor::Monitor;
use crate::base::text;
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::{components, is_within};

type Lookup = fn(&Snapshot, &[u8]) -> Result<Option<Node>>;

impl Snapshot {
    /// As [`lookup`](Self::lookup), for a path that must exist. It may be given as a person types
    /// it, or as a listing has escaped it.
    pub fn find(&self, typed: &[u8]) -> Result<Node> {
        self.find_with(typed, Self::lookup)
    }

    /// As [`find`](Self::find), by way of [`lookup_around`](Self::lookup_around).
    pub fn find_around(&self, typed: &[u8]) -> Result<Node> {
        self.find_with(typed, Self::lookup_around)
    }

    fn find_with(&self, typed: &[u8], lookup: Lookup) -> Result<Node> {
        let literal = self.relative(typed);
        let as_typed = lookup(self, &literal);
        if let Ok(Some(node)) = as_typed {
            return Ok(node);
        }
        if let Ok(escaped) = str::from_utf8(typed) {
            let path = self.relative(&text::unescape(escaped));
            if path != literal
                && let Some(node) = lookup(self, &path)?
            {
                return Ok(node);
            }
        }
        // A name that may lie in a lost page is not known to be absent.
        as_typed?;
        let path = text::escape(typed);
        let id = self.about.id;
        Code::NotFound.fail(format!(
            "{path} is not in snapshot {id}; `lookback find` searches them all"
        ))
    }

    /// The entries at typed paths, in the snapshot's order, less those that lie inside another.
    /// With no paths, it gives the root.
    pub fn select(&self, paths: &[Vec<u8>]) -> Result<Vec<Node>> {
        let mut tops = Vec::new();
        for path in paths {
            tops.push(self.find(path)?);
        }
        if tops.is_empty() {
            tops.push(self.find(b"")?);
        }
        Ok(outermost(tops))
    }

    /// As [`select`](Self::select), with folders made up. A path that may lie in a lost page is
    /// reported to `monitor`, unless that leaves none.
    pub(crate) fn select_around(&self, paths: &[Vec<u8>], monitor: &Monitor) -> Result<Vec<Node>> {
        if paths.is_empty() {
            return Ok(vec![self.find_around(b"")?.detached()]);
        }
        let mut tops = Vec::new();
        let mut lost = Vec::new();
        for path in paths {
            match self.find_around(path) {
                Ok(top) => tops.push(top),
                Err(error) if error.is_damage() => lost.push((path, error)),
                Err(error) => return Err(error),
            }
        }
        for (path, error) in lost {
            if tops.is_empty() {
                return Err(error.about(text::escape(path)));
            }
            monitor.report(path, error);
        }
        Ok(outermost(tops))
    }

    /// Turns a typed path into one from the snapshot's root. The typed path may start with the
    /// folder that was backed up.
    pub fn relative(&self, typed: &[u8]) -> Vec<u8> {
        let folder = self.about.folder.as_bytes();
        let inside = if is_within(typed, folder) {
            &typed[folder.len()..]
        } else {
            typed
        };
        let names: Vec<_> = components(inside).filter(|name| *name != b".").collect();
        names.join(&b'/')
    }
}

/// Those of `tops` that lie inside no other, detached and in the snapshot's order.
fn outermost(mut tops: Vec<Node>) -> Vec<Node> {
    tops.sort_by(|a, b| a.key().cmp(&b.key()));
    let mut outermost: Vec<Node> = Vec::new();
    for top in tops {
        let is_inside_another = outermost
            .iter()
            .any(|outer| is_within(&top.path(), &outer.path()));
        if !is_inside_another {
            outermost.push(top.detached());
        }
    }
    outermost
}
