//! Finds entries by paths as a person types them: absolute or relative, with stray slashes and
//! dots, or escaped as a listing shows them.

use crate::base::error::{Code, Result};
use crate::base::text;
use crate::format::snapshot::{Node, Snapshot};
use crate::model::entry::{components, is_within};

impl Snapshot {
    /// As [`lookup`](Self::lookup), for a path that must exist. It may be given as a person types
    /// it, or as a listing has escaped it.
    pub fn find(&self, typed: &[u8]) -> Result<Node> {
        if let Some(node) = self.lookup(&self.relative(typed))? {
            return Ok(node);
        }
        if let Ok(escaped) = str::from_utf8(typed) {
            let path = self.relative(&text::unescape(escaped));
            if let Some(node) = self.lookup(&path)? {
                return Ok(node);
            }
        }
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
        tops.sort_by_key(Node::position);
        let mut outermost: Vec<Node> = Vec::new();
        for top in tops {
            let is_inside_another = outermost
                .iter()
                .any(|outer| is_within(&top.path(), &outer.path()));
            if !is_inside_another {
                outermost.push(top.detached());
            }
        }
        Ok(outermost)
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
