//! The paths at which threads are at work, so that work which hangs can say where.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// The places of all the threads of one piece of work.
#[derive(Default)]
pub(crate) struct Places(Mutex<Vec<Weak<Mutex<Vec<u8>>>>>);

/// Where one thread is. It counts until it is dropped.
pub(crate) struct Place(Arc<Mutex<Vec<u8>>>);

impl Places {
    /// A new place, at the top of the folder.
    pub(crate) fn enter(&self) -> Place {
        let place = Arc::default();
        let mut places = self.0.lock();
        places.retain(|other| other.strong_count() > 0);
        places.push(Arc::downgrade(&place));
        Place(place)
    }

    /// The path of the thread that began first, which is the one that the others wait for.
    pub(crate) fn oldest(&self) -> Option<Vec<u8>> {
        let place = self.0.lock().iter().find_map(Weak::upgrade)?;
        let path = place.lock().clone();
        Some(path)
    }
}

impl Place {
    /// Moves on to `name` in `folder`. Either may be empty.
    pub(crate) fn move_to(&self, folder: &[u8], name: &[u8]) {
        let mut path = self.0.lock();
        path.clear();
        path.extend_from_slice(folder);
        if !folder.is_empty() && !name.is_empty() {
            path.push(b'/');
        }
        path.extend_from_slice(name);
    }
}
