//! Shows snapshots as a read-only folder. The tree knows nothing of FUSE, and is tested unmounted.
//! A thin adapter translates for the kernel. `docs/mount.md` states the semantics.

mod fuse;
mod linger;
mod mount;
mod tree;

pub use crate::mount::{Mount, MountOptions, unmount};
