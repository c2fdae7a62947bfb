//! End-to-end tests: the real binary, kernel mounts and sockets on loopback. Names that start with
//! a case, such as `m3_`, belong to the table in `docs/reliability.md`.

mod support {
    pub(crate) mod bad_disk;
    pub(crate) mod daemon;
    pub(crate) mod damage;
    pub(crate) mod device;
    pub(crate) mod files;
    pub(crate) mod frames;
    pub(crate) mod friend;
    pub(crate) mod json;
    pub(crate) mod proxy;
    pub(crate) mod ran;
    pub(crate) mod relays;
    pub(crate) mod services;
    pub(crate) mod timeline;
    pub(crate) mod tracer;
    pub(crate) mod waiting;
    pub(crate) mod wire;
    pub(crate) mod world;
}

mod agent;
mod as_root;
mod auth;
mod backup;
mod backup1;
mod conformance;
mod crashes;
mod damage_matrix;
mod dishonest;
mod disks;
mod export;
mod forget;
mod frozen;
mod geogram;
mod history;
mod keeping;
mod keys;
mod laziness;
mod limits;
mod lost_pages;
mod main_job;
mod mending;
mod mount;
mod outsiders;
mod quota;
mod random_trees;
mod relationships;
mod repair;
mod restore;
mod resume;
mod retention;
mod silence;
mod sources;
mod stamps;
mod station;
mod thrash;
mod usage;
