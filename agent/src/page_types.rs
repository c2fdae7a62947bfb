//! Holds the page's types to the agent's structs.
//!
//! `page/replies.d.ts` declares each reply that the page reads, and says which route gives which.
//! `tsc` checks the page against that file, and the test here checks the file against the structs
//! and the table of routes.

use std::any::TypeId;
use std::collections::{BTreeMap, HashMap};
use std::{env, fs};

use axum::Json;
use lookback_core::Error;
use lookback_core::summaries::{ClientSummary, ProviderSummary};
use ts_rs::{Config, TS, TypeVisitor};

use crate::page;
use crate::replies::{
    BackupStarted, ClientList, Done, DownloadLink, EntryList, MatchList, PageState,
    PasskeyQuestion, ProviderList, ProviderSettings, RestoreStarted, SnapshotList, VersionList,
};

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/page/replies.d.ts");
/// If this is set, the test writes the file before it compares.
const REWRITE_VARIABLE: &str = "LOOKBACK_REWRITE_TYPES";
const REWRITE_COMMAND: &str = "LOOKBACK_REWRITE_TYPES=1 cargo test --workspace --lib page_types";

/// Collects the TypeScript for some replies, and for every type inside them.
struct Declarations {
    config: Config,
    by_name: BTreeMap<String, String>,
    /// The name of each reply, by the type that its handlers return.
    reply_names: HashMap<TypeId, String>,
}

impl Declarations {
    fn new() -> Self {
        Self {
            // `JSON.parse` gives a number for a u64 too, never a bigint.
            config: Config::new().with_large_int("number"),
            by_name: BTreeMap::new(),
            reply_names: HashMap::new(),
        }
    }

    /// Declares `T`, and returns its name.
    fn add_reply<T: TS + 'static>(&mut self) -> String {
        self.visit::<T>();
        let name = T::ident(&self.config);
        let handler_reply = TypeId::of::<Json<T>>();
        self.reply_names.insert(handler_reply, name.clone());
        name
    }
}

impl TypeVisitor for Declarations {
    fn visit<T: TS + 'static + ?Sized>(&mut self) {
        // Only a derived type has a path. Numbers, strings and containers need no declaration.
        if T::output_path().is_none() {
            return;
        }
        let name = T::ident(&self.config);
        let declaration = lay_out(&without_comments(&T::decl(&self.config)));
        match self.by_name.insert(name, declaration.clone()) {
            Some(earlier) => assert_eq!(earlier, declaration, "two types have the same name"),
            None => T::visit_dependencies(self),
        }
    }
}

/// Leaves out the doc comments, so that the file changes only when the JSON does.
fn without_comments(mut declaration: &str) -> String {
    let mut code = String::new();
    while let Some((before, rest)) = declaration.split_once("/**") {
        code.push_str(before);
        declaration = rest.split_once("*/").unwrap().1;
    }
    code + declaration
}

/// Puts each field on a line of its own.
fn lay_out(declaration: &str) -> String {
    let mut text = String::from("export");
    for word in declaration.split_whitespace() {
        let separator = if word.ends_with(':') {
            "\n  "
        } else if word.starts_with('}') {
            "\n"
        } else {
            " "
        };
        text.push_str(separator);
        text.push_str(word);
    }
    text
}

/// What `page/replies.d.ts` should hold.
fn generate() -> String {
    let mut types = Declarations::new();
    // A refusal has the fields of an error.
    types.visit::<Error>();
    types.add_reply::<BackupStarted>();
    types.add_reply::<ClientList>();
    types.add_reply::<ClientSummary>();
    types.add_reply::<DownloadLink>();
    types.add_reply::<EntryList>();
    types.add_reply::<MatchList>();
    types.add_reply::<PageState>();
    types.add_reply::<ProviderList>();
    types.add_reply::<ProviderSettings>();
    types.add_reply::<ProviderSummary>();
    types.add_reply::<RestoreStarted>();
    types.add_reply::<SnapshotList>();
    types.add_reply::<VersionList>();
    let done = types.add_reply::<Done>();
    let question = types.add_reply::<PasskeyQuestion>();

    // The passkey page has a listener of its own, with these two routes and no table.
    let mut replies = BTreeMap::new();
    replies.insert("GET /question".to_owned(), &question);
    replies.insert("POST /answer".to_owned(), &done);
    for route in page::all_routes() {
        if let Some(reply) = route.reply
            && let Some(name) = types.reply_names.get(&reply)
        {
            replies.insert(format!("{} {}", route.method, route.path), name);
        }
    }

    let mut text = String::from("// Generated from the agent's structs. To write it again, run\n");
    text += &format!("// {REWRITE_COMMAND}\n\n");
    text +=
        "/** The reply of each route. To add one, list its type in agent/src/page_types.rs. */\n";
    text += "export interface Replies {\n";
    for (route, name) in replies {
        text += &format!("  \"{route}\": {name};\n");
    }
    text += "}\n";
    for declaration in types.by_name.values() {
        text += &format!("\n{declaration}\n");
    }
    text
}

#[test]
fn the_pages_types_are_those_of_the_replies() {
    let generated = generate();
    if env::var_os(REWRITE_VARIABLE).is_some() {
        fs::write(FILE, &generated).unwrap();
    }
    let committed = fs::read_to_string(FILE).unwrap();
    assert!(
        committed == generated,
        "{FILE} is out of date; run `{REWRITE_COMMAND}`, and then `npm run lint`"
    );
}
