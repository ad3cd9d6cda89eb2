//! The crate's `use` lines form no circle, either among the top-level modules or among the files
//! of one folder. The source is read as text, so this relies on the layout that rustfmt gives it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::Path;

use walkdir::WalkDir;

/// The path of a module or an item from the crate's root, such as `["trie", "leaf"]`.
type Route = Vec<String>;

/// Each module with the modules that it imports.
type Graph = BTreeMap<String, BTreeSet<String>>;

/// One name that a `use` line brings in, and where it comes from.
struct Import {
    name: String,
    route: Route,
}

/// The text of each file of the library, by its module. A `mod.rs` has the route of its folder.
fn read_sources() -> BTreeMap<Route, String> {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let skipped = [src.join("tests"), src.join("bin")];
    let mut sources = BTreeMap::new();
    for entry in
        WalkDir::new(&src).into_iter().filter_entry(|it| !skipped.contains(&it.path().into()))
    {
        let path = entry.unwrap().into_path();
        if path.extension().is_some_and(|it| it == "rs") {
            let stem = path.strip_prefix(&src).unwrap().with_extension("");
            let mut module: Route = stem.iter().map(|it| it.to_str().unwrap().into()).collect();
            if module == ["lib"] || stem.ends_with("mod") {
                module.pop();
            }
            sources.insert(module, fs::read_to_string(path).unwrap());
        }
    }
    sources
}

/// What follows the `keyword` that begins `line`, whatever its visibility.
fn after<'a>(keyword: &str, line: &'a str) -> Option<&'a str> {
    let line = if line.starts_with("pub(") { line.split_once(") ")?.1 } else { line };
    line.trim_start_matches("pub ").strip_prefix(keyword)?.strip_prefix(' ')
}

/// Turns `a::{b, c::{d, e}}` into `a::b`, `a::c::d` and `a::c::e`.
fn expand(tree: &str) -> Vec<String> {
    let (mut paths, mut prefixes) = (Vec::new(), Vec::new());
    for piece in tree.split_inclusive(['{', '}', ',']) {
        let text = piece.trim_end_matches(['{', '}', ',']).trim();
        if piece.ends_with('{') {
            prefixes.push(text);
        } else if !text.is_empty() {
            paths.push(prefixes.concat() + text);
        }
        if piece.ends_with('}') {
            prefixes.pop();
        }
    }
    paths
}

/// All that the file of `module` imports. An import from another crate gets a route inside
/// `module`, where it matches no file.
fn imports(module: &[String], source: &str) -> Vec<Import> {
    let (mut found, mut scope, mut lines) = (Vec::new(), module.to_vec(), source.lines());
    while let Some(line) = lines.next() {
        // Inside `mod tests { .. }`, `super` is the file itself.
        if let Some(inline) = after("mod", line).and_then(|it| it.strip_suffix(" {")) {
            scope.push(inline.into());
        } else if line == "}" {
            scope.truncate(module.len());
        }
        let Some(mut tree) = after("use", line.trim()).map(String::from) else { continue };
        while !tree.contains(';') {
            tree += lines.next().expect("a `use` has no end");
        }
        for path in expand(tree.split_once(';').unwrap().0) {
            let (path, alias) = path.split_once(" as ").unwrap_or((&path, &path));
            let mut route = scope.clone();
            for part in path.split("::") {
                match part {
                    "crate" => route.clear(),
                    "super" => route.truncate(route.len() - 1),
                    "self" => {}
                    _ => route.push(part.into()),
                }
            }
            found.push(Import { name: alias.rsplit("::").next().unwrap().into(), route });
        }
    }
    found
}

/// The imports among the modules directly in `folder`. A subfolder counts as one module.
fn graph(folder: &[String], sources: &BTreeMap<Route, String>) -> Graph {
    let first_part = |route: &[String]| route.strip_prefix(folder)?.first().cloned();
    let members: BTreeSet<_> = sources.keys().filter_map(|module| first_part(module)).collect();
    let passed_on = imports(folder, &sources[folder]);
    let mut graph = Graph::new();
    for (module, source) in sources {
        let Some(from) = first_part(module) else { continue };
        for name in imports(module, source).iter().filter_map(|it| first_part(&it.route)) {
            // A name that is not a module may be one that `mod.rs` or `lib.rs` takes from a module.
            let targets = if members.contains(&name) {
                vec![name]
            } else {
                let matching = passed_on.iter().filter(|it| it.name == name || name == "*");
                matching.filter_map(|it| first_part(&it.route)).collect()
            };
            let others = targets.into_iter().filter(|to| members.contains(to) && *to != from);
            graph.entry(from.clone()).or_default().extend(others);
        }
    }
    graph
}

/// The shortest circle through each module that is on one, as `a -> b -> a`.
fn circles(graph: &Graph) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for start in graph.keys() {
        let (mut paths, mut seen) = (VecDeque::from([vec![start.as_str()]]), BTreeSet::new());
        while let Some(mut path) = paths.pop_front() {
            let Some(targets) = graph.get(path[path.len() - 1]) else { continue };
            if targets.contains(start) {
                // Begin at the least name, so that each circle has only one spelling.
                let least = (0..path.len()).min_by_key(|&at| path[at]).unwrap();
                path.rotate_left(least);
                found.insert(format!("{} -> {}", path.join(" -> "), path[0]));
                break;
            }
            for target in targets {
                if seen.insert(target) {
                    paths.push_back([&path[..], &[target]].concat());
                }
            }
        }
    }
    found
}

/// The circles in every folder, each after the name of that folder.
fn all_circles(sources: &BTreeMap<Route, String>) -> Vec<String> {
    let folders: BTreeSet<_> = sources.keys().filter_map(|it| Some(it.split_last()?.1)).collect();
    let mut found = Vec::new();
    for folder in folders {
        let path: String = folder.iter().map(|part| format!("/{part}")).collect();
        found.extend(circles(&graph(folder, sources)).iter().map(|it| format!("src{path}: {it}")));
    }
    found
}

#[test]
fn imports_form_no_circle() {
    let sources = read_sources();
    assert!(graph(&[], &sources).values().any(|it| !it.is_empty()), "no imports were found");
    let found = all_circles(&sources);
    assert!(found.is_empty(), "these modules import each other:\n{}", found.join("\n"));
}

#[test]
fn the_finder_names_circles_and_nothing_else() {
    let check = |last: &str| {
        let files = [
            ("", "pub use top::Top;"),
            ("top", "use crate::{\n    room::{Own, Shared},\n};"),
            ("room", "pub(crate) use b::{Other, Thing as Shared};\nuse c::C;\nstruct Own;"),
            ("room/a", "use super::c::C;\nuse super::{Own, Shared};"),
            ("room/b", "use super::c;"),
            ("room/c", last),
        ];
        let route = |path: &str| path.split_terminator('/').map(String::from).collect();
        all_circles(&files.map(|(path, text)| (route(path), text.into())).into())
    };
    for harmless in ["use super::Own;", "// use super::a;", "mod tests {\n    use super::*;\n}"] {
        assert_eq!(check(harmless), [""; 0], "{harmless}");
    }
    assert_eq!(check("use super::{Own, Shared};"), ["src/room: b -> c -> b"]);
    assert_eq!(check("mod tests {\n}\nuse super::*;"), ["src/room: b -> c -> b"]);
    assert_eq!(check("use super::a::A;"), ["src/room: a -> b -> c -> a", "src/room: a -> c -> a"]);
    assert_eq!(check("use crate::top::Top;"), ["src: room -> top -> room"]);
    assert_eq!(check("use crate::Top;"), ["src: room -> top -> room"]);
}
