//! Which snapshots of one source go when a new one is published. This is a pure rule.

use crate::host::record::Record;
use crate::model::status::Status;

fn is_partial(record: &Record) -> bool {
    record.status == Status::Partial
}

/// Whether a later complete snapshot has the date of the one at `index`.
fn is_superseded(kept: &[&Record], index: usize) -> bool {
    let date = kept[index].snapshot_id.date;
    let mut later = kept[index + 1..].iter();
    later.any(|record| !is_partial(record) && record.snapshot_id.date == date)
}

/// The snapshots to drop. `published` is in commit order and ends with the new snapshot. Only those
/// for which `may_drop` holds are chosen.
pub(super) fn expired<'a>(
    published: &[&'a Record],
    max_snapshots: Option<u32>,
    may_drop: impl Fn(&Record) -> bool,
) -> Vec<&'a Record> {
    let newest_partial = published.iter().rposition(|record| is_partial(record));
    let mut kept = Vec::new();
    let mut dropped = Vec::new();
    for (index, &record) in published.iter().enumerate() {
        if is_partial(record) && Some(index) != newest_partial && may_drop(record) {
            dropped.push(record);
        } else {
            kept.push(record);
        }
    }
    let Some(limit) = max_snapshots else {
        return dropped;
    };
    // A partial snapshot never pushes out a complete one.
    if kept.last().is_none_or(|new| is_partial(new)) {
        return dropped;
    }
    let limit = limit.max(1) as usize;
    while kept.len() > limit
        && let Some(index) = next_to_drop(&kept, limit, &may_drop)
    {
        dropped.push(kept.remove(index));
    }
    dropped
}

/// Partial snapshots go first, then those that their day has a later one of, then the oldest. The
/// newest never goes.
fn next_to_drop(
    kept: &[&Record],
    limit: usize,
    may_drop: impl Fn(&Record) -> bool,
) -> Option<usize> {
    let earlier = 0..kept.len() - 1;
    let droppable = || earlier.clone().filter(|&index| may_drop(kept[index]));
    if let Some(index) = droppable().find(|&index| is_partial(kept[index])) {
        return Some(index);
    }
    if let Some(index) = droppable().find(|&index| is_superseded(kept, index)) {
        return Some(index);
    }
    // Protected snapshots of one day must not push out earlier days: those wait until the burst can
    // be thinned.
    let is_in_burst = |&index: &usize| is_partial(kept[index]) || is_superseded(kept, index);
    let burst = earlier.clone().filter(is_in_burst).count();
    if kept.len() - burst <= limit {
        return None;
    }
    droppable().next()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::record::Slot;
    use crate::model::layout::Layout;

    fn record(word: &str) -> Record {
        let id = format!("2026-01-0{}", word.trim_end_matches(['p', '!']));
        let mut record = Record::new(id.parse().unwrap(), Slot::Main, Layout::Packed);
        record.status = Status::Complete;
        if word.contains('p') {
            record.status = Status::Partial;
        }
        record
    }

    /// Ids are days of one month; `p` marks a partial snapshot and `!` one too young to drop.
    fn dropped(history: &str, limit: u32) -> String {
        let words: Vec<&str> = history.split(' ').collect();
        let records: Vec<Record> = words.iter().map(|word| record(word)).collect();
        let word_of = |wanted: &Record| {
            let index = records
                .iter()
                .position(|record| record.shares_folder_with(wanted));
            words[index.unwrap()]
        };
        let may_drop = |record: &Record| !word_of(record).contains('!');
        let gone = expired(&Vec::from_iter(&records), Some(limit), may_drop);
        let gone_words: Vec<&str> = gone.into_iter().map(word_of).collect();
        gone_words.join(" ")
    }

    #[test]
    fn partial_ones_go_first_then_superseded_ones_then_the_oldest() {
        assert_eq!(dropped("1 2 2.2", 3), "");
        assert_eq!(dropped("1 2 3 4", 3), "1");
        assert_eq!(dropped("1 2 3 3.2", 3), "3");
        assert_eq!(dropped("1 2 2.2 3p 4", 2), "3p 2 1");
    }

    #[test]
    fn a_partial_one_displaces_only_an_earlier_partial_one() {
        assert_eq!(dropped("1 2 3p", 2), "");
        assert_eq!(dropped("1 2p 3 4p", 2), "2p");
    }

    #[test]
    fn under_append_only_a_burst_drops_nothing() {
        assert_eq!(dropped("1 2 3! 3.2! 3.3! 3.4!", 3), "");
        assert_eq!(dropped("1 2! 3! 4! 5!", 2), "1");
    }
}
