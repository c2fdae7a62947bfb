//! Which snapshots of one source go when a new one is published.

use crate::host::client_folder::Record;
use crate::model::status::Status;

/// `published` is in commit order and ends with the new snapshot. Only those for which `may_drop` holds are chosen.
pub(super) fn expired<'a>(
    published: &[&'a Record],
    max_snapshots: Option<u32>,
    may_drop: impl Fn(&Record) -> bool,
) -> Vec<&'a Record> {
    let is_partial = |record: &Record| record.status == Status::Partial;
    let newest_partial = published.iter().rposition(|record| is_partial(record));
    let (mut kept, mut dropped) = (Vec::new(), Vec::new());
    for (index, record) in published.iter().enumerate() {
        let outdated = is_partial(record) && Some(index) != newest_partial && may_drop(record);
        if outdated { &mut dropped } else { &mut kept }.push(*record);
    }
    let Some(limit) = max_snapshots.filter(|_| kept.last().is_some_and(|new| !is_partial(new)))
    else {
        return dropped;
    };
    while kept.len() > limit.max(1) as usize {
        let superseded = |index: usize| {
            kept[index + 1..].iter().any(|later| {
                !is_partial(later) && later.snapshot_id.date == kept[index].snapshot_id.date
            })
        };
        let oldest = |rule: &dyn Fn(usize) -> bool| {
            (0..kept.len() - 1).find(|at| may_drop(kept[*at]) && rule(*at))
        };
        // Protected snapshots of one day must not push out earlier days: those wait until the burst can be thinned.
        let burst = (0..kept.len() - 1)
            .filter(|at| is_partial(kept[*at]) || superseded(*at))
            .count();
        let next = oldest(&|at| is_partial(kept[at]))
            .or_else(|| oldest(&superseded))
            .or_else(|| oldest(&|_| kept.len() - burst > limit.max(1) as usize));
        let Some(index) = next else { break };
        dropped.push(kept.remove(index));
    }
    dropped
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ids are days of one month; `p` marks a partial snapshot and `!` one too young to drop.
    fn dropped(history: &str, limit: u32) -> String {
        let record = |word: &str| {
            let mut record = Record::new(
                format!("2026-01-0{}", word.trim_end_matches(['p', '!']))
                    .parse()
                    .unwrap(),
                false,
                crate::model::layout::Layout::Packed,
            );
            record.status = if word.contains('p') {
                Status::Partial
            } else {
                Status::Complete
            };
            record.folder = word.to_owned();
            record
        };
        let records: Vec<Record> = history.split(' ').map(record).collect();
        let gone = expired(&records.iter().collect::<Vec<_>>(), Some(limit), |record| {
            !record.folder.contains('!')
        });
        gone.iter()
            .map(|record| &*record.folder)
            .collect::<Vec<_>>()
            .join(" ")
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
