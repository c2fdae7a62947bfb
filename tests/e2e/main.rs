//! End-to-end tests: the real binary, kernel mounts and sockets on loopback. Names that start with a case, such as
//! `m3_`, belong to the table in `docs/reliability.md`.

mod support {
    pub(crate) mod files;
    pub(crate) mod proxy;
    pub(crate) mod wire;
    pub(crate) mod world;
}

mod agent;
mod auth;
mod backup;
mod geogram;
mod history;
mod laziness;
mod main_job;
mod mount;
mod outsiders;
mod quota;
mod random_trees;
mod relationships;
mod restore;
mod resume;
mod retention;
