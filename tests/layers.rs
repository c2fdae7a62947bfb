//! Holds the shape of the source: the order of the core's rooms, no import circles, and imports by
//! real path. `docs/architecture.md` explains the rules.
//!
//! It reads the paths that each file names. A call of a method that another file adds to a shared
//! type names no path, so it is not seen.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// Each may import only from those before it.
const ROOMS: [&str; 9] = [
    "base", "keys", "model", "format", "net", "host", "engine", "client", "fuzzing",
];
const CRATES: [&str; 4] = ["core/src", "fs/src", "agent/src", "src"];

/// The names that lead from the root of a crate to a module or an item.
type Names = Vec<String>;

/// Which modules each module imports from.
type Graph = BTreeMap<Names, BTreeSet<Names>>;

/// The source of one crate, by module. Unit tests are left out, since they may use any room.
struct Crate {
    modules: BTreeMap<Names, Vec<TokenTree>>,
}

impl Crate {
    fn read(source: &str) -> Self {
        let mut files = Vec::new();
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join(source);
        collect_files(&folder, "", &mut files);
        assert!(files.len() > 3, "{source} has too few files");
        Self::of(files)
    }

    /// Takes each file's path below `src`, without `.rs`, and its text.
    fn of(files: Vec<(String, String)>) -> Self {
        let mut modules = BTreeMap::new();
        for (path, text) in files {
            let names: Names = match path.as_str() {
                "lib" | "main" => Vec::new(),
                path => path.split('/').map(String::from).collect(),
            };
            if !names.iter().any(|name| name == "tests") {
                modules.insert(names, without_tests(text.parse().unwrap()));
            }
        }
        Self { modules }
    }

    /// The module in which a path from the root ends.
    fn module_of(&self, path: &[String]) -> Names {
        let mut module = path.to_vec();
        while !self.modules.contains_key(&module) {
            module.pop();
        }
        module
    }

    /// Where `path`, as it is written in `module`, leads. `None` where it leaves the crate.
    fn locate(&self, module: &[String], path: &[String]) -> Option<Names> {
        let (first, rest) = path.split_first()?;
        match first.as_str() {
            "crate" => Some(rest.to_vec()),
            "self" => Some([module, rest].concat()),
            "super" => {
                let steps = path.iter().take_while(|name| *name == "super").count();
                Some([&module[..module.len() - steps], &path[steps..]].concat())
            }
            _ => {
                let child = [module, &path[..1]].concat();
                let is_child = self.modules.contains_key(&child);
                is_child.then(|| [module, path].concat())
            }
        }
    }

    /// Every path into this crate that `module` names, also by way of a module that it imported.
    fn paths_named_by(&self, module: &Names) -> Vec<Names> {
        let written = paths_in(&self.modules[module]);
        let mut paths: Vec<Names> = written
            .iter()
            .filter_map(|path| self.locate(module, path))
            .collect();
        let imported: Vec<Names> = paths
            .iter()
            .filter(|path| self.modules.contains_key(*path))
            .cloned()
            .collect();
        for path in &written {
            if let Some(start) = imported.iter().find(|start| start.last() == path.first()) {
                paths.push([start, &path[1..]].concat());
            }
        }
        paths
    }

    fn graph(&self) -> Graph {
        let mut graph = Graph::new();
        // The root only passes items on, and nothing imports from it.
        for module in self.modules.keys().filter(|module| !module.is_empty()) {
            for path in self.paths_named_by(module) {
                let target = self.module_of(&path);
                if target != *module {
                    graph.entry(module.clone()).or_default().insert(target);
                }
            }
        }
        graph
    }

    /// Imports that go by way of the crate's root, and modules that pass on the items of others.
    fn detours(&self) -> Vec<String> {
        let mut found = Vec::new();
        for (module, tokens) in self.modules.iter().filter(|(module, _)| !module.is_empty()) {
            let name = module.join("::");
            for path in self.paths_named_by(module) {
                if self.module_of(&path).is_empty() {
                    found.push(format!("{name} takes {} from the root", path.join("::")));
                }
            }
            if has_reexport(tokens) {
                found.push(format!("{name} has a `pub use`"));
            }
        }
        found
    }

    fn breaches_of_room_order(&self) -> Vec<String> {
        let rank = |module: &Names| {
            ROOMS
                .iter()
                .position(|room| module.first().unwrap() == room)
        };
        let mut found = Vec::new();
        for module in self.modules.keys().filter(|module| module.len() == 1) {
            if rank(module).is_none() {
                found.push(format!("{} is not a room", module[0]));
            }
        }
        for (module, targets) in self.graph() {
            for target in targets.iter().filter(|target| !target.is_empty()) {
                if rank(target) > rank(&module) {
                    found.push(format!(
                        "{} imports {}",
                        module.join("::"),
                        target.join("::")
                    ));
                }
            }
        }
        found
    }

    /// Circles between files, and between neighbours when each counts with all that is below it.
    fn circles(&self) -> BTreeSet<String> {
        let files = self.graph();
        let mut neighbours = Graph::new();
        for (module, targets) in &files {
            for target in targets {
                let shared = module
                    .iter()
                    .zip(target)
                    .take_while(|(a, b)| a == b)
                    .count();
                if let Some(from) = module.get(..=shared)
                    && let Some(to) = target.get(..=shared)
                {
                    neighbours
                        .entry(from.to_vec())
                        .or_default()
                        .insert(to.to_vec());
                }
            }
        }
        let mut found = imports_on_circles(&files);
        found.extend(imports_on_circles(&neighbours));
        found
    }
}

fn collect_files(folder: &Path, prefix: &str, files: &mut Vec<(String, String)>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_name().unwrap().to_str().unwrap();
        if path.is_dir() {
            collect_files(&path, &format!("{prefix}{name}/"), files);
        } else if let Some(stem) = name.strip_suffix(".rs") {
            files.push((
                format!("{prefix}{stem}"),
                fs::read_to_string(&path).unwrap(),
            ));
        }
    }
}

fn is_word(token: &TokenTree, word: &str) -> bool {
    matches!(token, TokenTree::Ident(ident) if ident == word)
}

fn without_tests(stream: TokenStream) -> Vec<TokenTree> {
    let mut tokens: Vec<TokenTree> = stream.into_iter().collect();
    let is_tests = |pair: &[TokenTree]| is_word(&pair[0], "mod") && is_word(&pair[1], "tests");
    if let Some(start) = tokens.windows(2).position(is_tests) {
        tokens.drain(start..start + 3);
    }
    tokens
}

/// Whether a path is passed on with `pub use` or `pub(…) use`. A macro's bare name is no path.
fn has_reexport(tokens: &[TokenTree]) -> bool {
    let after_pub = tokens.split(|token| is_word(token, "pub")).skip(1);
    after_pub.into_iter().any(|rest| {
        let rest = match rest {
            [TokenTree::Group(_), rest @ ..] => rest,
            rest => rest,
        };
        matches!(rest, [word, _, rest @ ..] if is_word(word, "use") && after_colons(rest).is_some())
    })
}

fn after_colons(tokens: &[TokenTree]) -> Option<&[TokenTree]> {
    match tokens {
        [TokenTree::Punct(a), TokenTree::Punct(b), rest @ ..]
            if a.as_char() == ':' && b.as_char() == ':' =>
        {
            Some(rest)
        }
        _ => None,
    }
}

/// Every path of two or more names, in `use` lines, code and macros alike.
fn paths_in(mut tokens: &[TokenTree]) -> Vec<Names> {
    let mut paths = Vec::new();
    while let Some((first, rest)) = tokens.split_first() {
        tokens = match first {
            TokenTree::Ident(_) if after_colons(rest).is_some() => {
                read_path(tokens, Vec::new(), &mut paths)
            }
            TokenTree::Group(group) => {
                let inside: Vec<TokenTree> = group.stream().into_iter().collect();
                paths.extend(paths_in(&inside));
                rest
            }
            _ => rest,
        };
    }
    paths
}

/// Reads the path that goes on from `start`, with each branch in braces, and gives what follows it.
fn read_path<'a>(
    tokens: &'a [TokenTree],
    mut start: Names,
    paths: &mut Vec<Names>,
) -> &'a [TokenTree] {
    match tokens {
        [TokenTree::Ident(name), rest @ ..] => {
            if name != "self" || start.is_empty() {
                start.push(name.to_string());
            }
            if let Some(rest) = after_colons(rest) {
                return read_path(rest, start, paths);
            }
            paths.push(start);
            rest
        }
        [TokenTree::Group(group), rest @ ..] if group.delimiter() == Delimiter::Brace => {
            let inside: Vec<TokenTree> = group.stream().into_iter().collect();
            let is_comma = |token: &TokenTree| token.to_string() == ",";
            for branch in inside.split(is_comma).filter(|branch| !branch.is_empty()) {
                read_path(branch, start.clone(), paths);
            }
            rest
        }
        _ => {
            paths.push(start);
            tokens
        }
    }
}

fn reaches(graph: &Graph, from: &Names, to: &Names) -> bool {
    let mut seen = BTreeSet::new();
    let mut waiting = vec![from];
    while let Some(module) = waiting.pop() {
        if seen.insert(module) {
            waiting.extend(graph.get(module).into_iter().flatten());
        }
    }
    seen.contains(to)
}

fn imports_on_circles(graph: &Graph) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for (module, targets) in graph {
        for target in targets {
            if reaches(graph, target, module) {
                found.insert(format!("{} -> {}", module.join("::"), target.join("::")));
            }
        }
    }
    found
}

/// Fails with all that `check` finds in any crate.
fn assert_none<Found: IntoIterator<Item = String>>(check: impl Fn(&Crate) -> Found) {
    let mut found = Vec::new();
    for source in CRATES {
        for finding in check(&Crate::read(source)) {
            found.push(format!("{source}: {finding}"));
        }
    }
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

fn made_up(files: &[(&str, &str)]) -> Crate {
    let mut all = vec![("lib".to_owned(), String::new())];
    for (path, text) in files {
        all.push((path.to_string(), text.to_string()));
    }
    Crate::of(all)
}

#[test]
fn each_room_of_the_core_imports_only_from_those_before_it() {
    let found = Crate::read("core/src").breaches_of_room_order();
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

#[test]
fn no_crate_has_an_import_circle() {
    assert_none(Crate::circles);
}

#[test]
fn items_are_imported_by_their_real_path() {
    assert_none(Crate::detours);
}

#[test]
fn a_later_room_is_seen_even_inside_a_macro() {
    let core = made_up(&[
        ("base", "fn f() { dbg!(crate::net::PORT); }"),
        ("net", "use crate::base::f;"),
        ("utils", ""),
    ]);
    assert_eq!(
        core.breaches_of_room_order(),
        ["utils is not a room", "base imports net"]
    );
}

#[test]
fn a_circle_is_seen_between_a_parent_and_its_child_and_between_folders() {
    let family = made_up(&[("a", "fn f() { b::g() }"), ("a/b", "use super::{self, f};")]);
    assert_eq!(Vec::from_iter(family.circles()), ["a -> a::b", "a::b -> a"]);

    let folders = made_up(&[
        ("a", ""),
        ("a/x", "use crate::b; fn f() { b::y::g() }"),
        ("b", ""),
        ("b/y", "use crate::a::Thing;"),
    ]);
    assert_eq!(Vec::from_iter(folders.circles()), ["a -> b", "b -> a"]);
}

#[test]
fn a_detour_is_seen_through_the_root_and_through_a_module() {
    let source = made_up(&[
        ("a", "use crate::Thing;"),
        ("b", "pub(crate) use crate::a::Other;"),
    ]);
    assert_eq!(
        source.detours(),
        ["a takes Thing from the root", "b has a `pub use`"]
    );
}
