//! A snapshot, or part of one, as a single file.

mod tar;

pub use self::tar::write_tar;
