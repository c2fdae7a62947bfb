//! The damage matrix: each kind of file in a store meets each kind of fault, and then a backup,
//! `compact` and maintenance. `docs/reliability.md` has the table.
//!
//! `LOOKBACK_CELL=TEXT` runs only the cells whose names contain TEXT. `LOOKBACK_EVERY_BIT=1` follows
//! up every flipped bit, and not just a sample.

mod bits;
mod cells;
mod driver;
mod judge;
mod store;

use crate::damage_matrix::cells::{Cell, Fault, Kind};
use crate::damage_matrix::driver::Driver;
use crate::damage_matrix::judge::Verdict;
use crate::damage_matrix::store::{Made, Store};

/// Counts cells, so that one run shows all that fail.
#[derive(Default)]
struct Tally {
    cells: usize,
    failures: Vec<String>,
}

impl Tally {
    fn run(&mut self, cell: Cell, check: impl FnOnce(Cell) -> Verdict) {
        let wanted = std::env::var("LOOKBACK_CELL").unwrap_or_default();
        if !cell.to_string().contains(&wanted) {
            return;
        }
        self.cells += 1;
        if let Err(failure) = check(cell) {
            self.failures.push(format!("{cell}: {failure}"));
        }
    }

    #[track_caller]
    fn finish(self, what: &str) {
        println!("{what}: {} cells", self.cells);
        let count = self.failures.len();
        let first = &self.failures[..count.min(40)];
        assert!(count == 0, "{count} cells fail:\n{}", first.join("\n"));
    }
}

/// Each fault that applies to each of `kinds`, with the real binary.
fn rows(what: &str, made: Made, kinds: &[Kind]) {
    let store = Store::new(made);
    let mut tally = Tally::default();
    for &kind in kinds {
        for fault in kind.faults(made) {
            tally.run(Cell { made, kind, fault }, |cell| {
                judge::verify_first(&store, cell)?;
                judge::carry_on(&store, cell, Driver::Binary)
            });
        }
    }
    tally.finish(what);
}

/// Each bit of each of `kinds`, in this process.
fn each_bit(what: &str, made: Made, kinds: &[Kind]) {
    let store = Store::new(made);
    let cell = |kind, bit| Cell {
        made,
        kind,
        fault: Fault::Bit(bit),
    };
    let mut listed = Tally::default();
    let mut followed_up = Tally::default();
    for &kind in kinds {
        store.reset();
        let path = kind.path(&store);
        let sound = std::fs::read(&path).unwrap();
        for bit in 0..sound.len() * 8 {
            listed.run(cell(kind, bit), |_| {
                std::fs::write(&path, bits::flipped(&sound, bit)).unwrap();
                judge::list_is_right(&store)
            });
        }
        for bit in bits::to_follow_up(&sound, made) {
            followed_up.run(cell(kind, bit), |cell| {
                let verdict = judge::carry_on(&store, cell, Driver::Library);
                verdict.map_err(|failure| format!("{}: {failure}", bits::show(&sound, bit)))
            });
        }
    }
    followed_up.finish(&format!("{what}, followed up"));
    listed.finish(&format!("{what}, listed"));
}

#[test]
fn with_no_damage_the_follow_up_drops_just_the_snapshot_that_retention_should() {
    for made in [Made::Today, Made::ByRelease] {
        let store = Store::new(made);
        for driver in [Driver::Binary, Driver::Library] {
            judge::undamaged(&store, driver).unwrap();
        }
    }
}

#[test]
fn a_damaged_pack_costs_nothing_or_only_what_it_touches() {
    rows("packs", Made::Today, Kind::PACKS);
}

#[test]
fn a_damaged_record_costs_nothing_or_only_what_it_touches() {
    rows("records", Made::Today, Kind::RECORDS);
}

#[test]
fn damage_in_format_1_costs_only_what_it_touches() {
    rows("format 1", Made::Today, Kind::FORMAT_1);
}

#[test]
fn a_damaged_record_with_no_checksum_or_spare_costs_no_snapshot() {
    rows("released records", Made::ByRelease, Kind::JSON);
}

#[test]
fn no_bit_of_a_record_costs_anything() {
    each_bit("bits", Made::Today, Kind::JSON);
}

#[test]
fn no_bit_of_a_spare_record_costs_anything() {
    each_bit("bits of spares", Made::Today, Kind::SPARE_JSON);
}

#[test]
fn no_bit_of_a_record_with_no_checksum_or_spare_costs_a_snapshot() {
    each_bit("released bits", Made::ByRelease, Kind::JSON);
}
