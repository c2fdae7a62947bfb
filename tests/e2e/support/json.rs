//! Picks values out of the JSON that a command or a route gave.

use serde_json::Value;

#[track_caller]
pub(crate) fn string(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}

#[track_caller]
pub(crate) fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

/// One text field of each object in a JSON array.
#[track_caller]
pub(crate) fn column(rows: &Value, field: &str) -> Vec<String> {
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| string(&row[field]))
        .collect()
}
